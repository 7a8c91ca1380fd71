"""BART's `pics -t` on a case, and the search for its best settings, which is scored against the answer."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from benchmarks.noncartesian_cases import Case
from benchmarks.peers import run_bart, write_cfl

# How the centre of k-space is made Cartesian for `ecalib`: plain inversion, or `nlinv` with these options.
CENTRES = ("nufft", "-i 12", "-i 18", "-i 12 -a 40", "-i 16 -a 40", "-i 12 -a 15")
_CENTRE_SIZE = 56


@dataclass(frozen=True)
class Setting:
    centre: str = "nufft"
    weighted: bool = False
    regulariser: str = "Q"
    weight: float = 0.001
    iterations: int = 20

    @property
    def pics(self) -> str:
        penalty = f"{self.regulariser}{'' if self.regulariser == 'Q' else ':3:0'}:{self.weight:.3g}"
        step = " -e" if self.regulariser == "W" else ""
        return f"pics -S -i {self.iterations}{step}{' -p weights' if self.weighted else ''} -R {penalty}"


class Bart:
    """Works in `folder`."""

    def __init__(self, case: Case, folder: Path) -> None:
        self.case, self.folder = case, folder
        data, trajectory = case.given
        places = np.pad(trajectory * case.shape[::-1], ((0, 0), (0, 0), (0, 1)))
        near = (np.abs(places) < _CENTRE_SIZE / 2 - 0.5).all(axis=(0, 2))
        write_cfl(folder / "kspace", data[..., None])
        write_cfl(folder / "trajectory", places)
        write_cfl(folder / "weights", np.sqrt(case.density[case.kept])[..., None])
        write_cfl(folder / "near_kspace", data[:, :, near, None])
        write_cfl(folder / "near_trajectory", places[:, near])

    def find_maps(self, centre: str) -> None:
        if centre == "nufft":
            self.run(f"nufft -i -d {_CENTRE_SIZE}:{_CENTRE_SIZE}:1 -t near_trajectory near_kspace coarse")
        else:
            self.run(f"nlinv -N {centre} -t near_trajectory near_kspace object wide")
            x, y = (self.folder / "object.hdr").read_text().split()[2:4]
            self.run(f"resize -c 0 {x} 1 {y} wide smooth", "fmac object smooth coarse")
        y, x = map(str, self.case.shape)
        self.run("fft -u 3 coarse block", f"resize -c 0 {x} 1 {y} block padded", "ecalib -m 1 padded maps")

    def solve(self, setting: Setting) -> None:
        self.run(f"{setting.pics} -t trajectory kspace maps image")

    def reconstruct(self, setting: Setting) -> None:
        self.find_maps(setting.centre)
        self.solve(setting)

    def scores(self) -> tuple[float, float]:
        """Of the last image as it is, and with the acquired samples put back."""
        image, maps = (np.fromfile(self.folder / f"{name}.cfl", np.complex64) for name in ("image", "maps"))
        coil_images = maps.reshape(-1, *self.case.shape) * image.reshape(self.case.shape)
        if not (np.isfinite(coil_images).all() and coil_images.any()):
            return -np.inf, -np.inf
        return self.case.score(coil_images), self.case.score(self.case.refilled(coil_images))

    def run(self, *commands: str) -> None:
        run_bart(self.folder, *commands)


def tune(bart: Bart) -> Setting:
    """Choose the maps by a quick least-squares solve. Then climb a grid of weights, for TV and for wavelets."""
    find_maps = lru_cache(maxsize=1)(bart.find_maps)

    @cache
    def score(setting: Setting) -> float:
        find_maps(setting.centre)
        bart.solve(setting)
        scores = bart.scores()
        print(f"{bart.case.name}: {setting}: {scores[0]:.2f} dB, refilled {scores[1]:.2f} dB", flush=True)
        return max(scores)

    def climb(start: Setting) -> Setting:
        for factor in (3, 1 / 3):
            best = start
            while score(step := replace(best, weight=float(f"{best.weight * factor:.3g}"))) > score(best) + 0.03:
                best = step
            if best != start:
                return best
        return start

    quick = max((Setting(centre) for centre in CENTRES), key=score)
    return max([quick, *(climb(Setting(quick.centre, True, kind, 0.009, 100)) for kind in "TW")], key=score)
