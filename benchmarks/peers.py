"""BART and SigPy on Cartesian slices, and the search for their best and their cheapest good settings."""

import os
import shutil
import subprocess
import tempfile
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

NEAR_BEST_DB = 0.3
ITERATIONS = (10, 15, 20, 30, 45, 70, 100)


@dataclass(frozen=True)
class Setting:
    """L1-wavelet SENSE. `coils` is the number kept by the peer's own compression, or 0 for all."""

    weight: float = 0.004
    iterations: int = 100
    coils: int = 0

    def __str__(self) -> str:
        return f"{self.weight:.3g}, {self.iterations} iterations" + (f", {self.coils} coils" if self.coils else "")


def write_cfl(stem: Path, array: np.ndarray) -> None:
    """BART's axes are those of the array in reverse."""
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n")
    array.astype(np.complex64).tofile(stem.with_suffix(".cfl"))


def run_bart(folder: Path, *commands: str) -> float:
    """The seconds that the commands take, one after another."""
    # BART has its own threads. With OpenBLAS's on top it is no faster, and ecalib may crash.
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    started = time.perf_counter()
    for command in commands:
        subprocess.run(["bart", *command.split()], cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - started


class Bart:
    """`ecalib` and `pics` on undersampled k-space (contrast, coil, ky, kx). Contrasts are thresholded jointly."""

    def __init__(self, kspace: np.ndarray) -> None:
        self._folder, self._shape = Path(tempfile.mkdtemp()), kspace.shape
        weakref.finalize(self, shutil.rmtree, self._folder)
        self._calibration_seconds: dict[int, float] = {}
        write_cfl(self._folder / "k0", kspace[:, None, :, None])

    def __call__(self, setting: Setting) -> tuple[np.ndarray, float]:
        """The image (contrast, y, x), and the seconds for maps and solve."""
        contrasts, coils, height, width = self._shape
        kept = setting.coils
        if kept not in self._calibration_seconds:
            compress = [f"cc -p {kept} k0 k{kept}"] if kept else []
            maps = f"ecalib -m1 k{kept} maps{kept}" if coils > 1 else f"ones 2 {width} {height} maps{kept}"
            self._calibration_seconds[kept] = run_bart(self._folder, *compress, maps)
        penalty = f"W:3:{32 if contrasts > 1 else 0}:{setting.weight}"
        seconds = run_bart(self._folder, f"pics -S -i {setting.iterations} -R {penalty} k{kept} maps{kept} image")
        image = np.fromfile(self._folder / "image.cfl", np.complex64).reshape(contrasts, height, width)
        return image, self._calibration_seconds[kept] + seconds


class SigPy:
    """`EspiritCalib` and `L1WaveletRecon`, one contrast at a time. It has no coil compression."""

    def __init__(self, kspace: np.ndarray) -> None:
        import sigpy.mri

        self._apps = sigpy.mri.app
        started = time.perf_counter()
        self._kspace = kspace / np.abs(sigpy.ifft(kspace, axes=(-2, -1))).max()
        self._maps = np.ones(kspace.shape[1:], np.complex64)
        if kspace.shape[1] > 1:
            self._maps = self._apps.EspiritCalib(self._kspace[0], max_iter=20, show_pbar=False).run()
        self.calibration_seconds = time.perf_counter() - started

    def __call__(self, setting: Setting) -> tuple[np.ndarray, float]:
        """As for `Bart`. The maps have unit norm, so it is spared its power iteration."""
        started = time.perf_counter()
        options = {"max_iter": setting.iterations, "alpha": 1.0, "show_pbar": False}
        images = [self._apps.L1WaveletRecon(one, self._maps, setting.weight, **options).run() for one in self._kspace]
        return np.stack(images), self.calibration_seconds + time.perf_counter() - started


def best_setting(score: Callable[[Setting], float], setting: Setting) -> Setting:
    """Climb a grid of weights a factor of two apart. `score` should be cached."""
    for factor in (2, 0.5):
        while score(step := replace(setting, weight=setting.weight * factor)) > score(setting) + 0.005:
            setting = step
    return setting


def cheapest_setting(
    peer: Bart | SigPy, quality: Callable[[np.ndarray], float], coil_counts: tuple[int, ...] = ()
) -> tuple[Setting, float]:
    """The fewest coils and then iterations that come within `NEAR_BEST_DB` of the peer's best, and that best."""
    score = cache(lambda setting: quality(peer(setting)[0]))
    best = best_setting(score, Setting())
    enough = score(best) - NEAR_BEST_DB
    # Compression may use half of the allowance.
    compressed = (replace(best, coils=count) for count in coil_counts)
    fewest = next((one for one in compressed if score(one) >= enough + NEAR_BEST_DB / 2), best)
    # A stronger weight converges sooner, so it may be the cheaper way.
    shorter = (
        replace(fewest, iterations=count, weight=best.weight * factor) for count in ITERATIONS for factor in (1, 2)
    )
    return next(one for one in shorter if score(one) >= enough), score(best)
