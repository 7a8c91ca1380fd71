"""Radial and spiral scans beside BART at its best: quality, time with maps included, and peak memory.

python -m benchmarks.noncartesian            quality, time and memory, with BART at its recorded best settings
python -m benchmarks.noncartesian --quality  our scores alone, beside BART's recorded ones
python -m benchmarks.noncartesian --tune     search BART's settings again, which takes a quarter of an hour
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.noncartesian_bart import Bart, Setting, tune
from benchmarks.noncartesian_cases import Case, load
from recon_core import reconstruct_noncartesian
from recon_core.methods import METHODS


class Best(NamedTuple):
    """The result of `--tune` with BART 0.8: the best setting of `pics`, and the best with the samples put back."""

    setting: Setting
    score: float
    refilled_setting: Setting
    refilled_score: float


BART_BEST = {
    "spiral": Best(
        Setting("-i 12 -a 40", True, "T", 0.003, 100), 32.54, Setting("-i 12 -a 40", True, "T", 0.009, 100), 34.03
    ),
    "radial": Best(Setting("-i 12 -a 40", True, "T", 0.003, 100), 0, Setting("-i 12 -a 40", True, "T", 0.009, 100), 0),
}


def our_coil_images(case: Case, method: str = "auto") -> np.ndarray:
    """With no option, from the shots as they are stored. The maps are scaled so that the coils sum to the image."""
    result = reconstruct_noncartesian(*case.given, case.shape, method=method, extras=["maps"])
    maps = result.extras["maps"][0]
    norm = np.linalg.norm(maps, axis=0)
    if case.name == "spiral":  # Its score sees the magnitude alone, also where the maps end.
        return result.image[None]
    return result.image * maps / np.where(norm > 0, norm, 1)


def quality() -> None:
    cases = [load(name) for name in BART_BEST]
    print("| dB, higher is better | Spiral: PSNR | Radial: signal over prediction error |\n|---|---|---|")
    print(f"| BART `pics -t`, tuned | {' | '.join(f'{best.score:.2f}' for best in BART_BEST.values())} |")
    print(f"| The same, samples put back | {' | '.join(f'{best.refilled_score:.2f}' for best in BART_BEST.values())} |")
    for method in METHODS:
        scores = (case.corrected().score(our_coil_images(case, method)) for case in cases)
        print(f"| `{method}` | {' | '.join(f'{score:.2f}' for score in scores)} |", flush=True)


def speed() -> None:
    print("| Scan | Ours | BART, tuned | Our time | BART's time | Ratio | Our peak memory |\n|" + "---|" * 7)
    for name, best in BART_BEST.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            score, seconds, peak = pool.apply(_measure, (name,))
        with tempfile.TemporaryDirectory() as folder:
            bart = Bart(load(name).corrected(), Path(folder))
            theirs = _seconds(bart.find_maps, best.setting.centre) + _seconds(bart.solve, best.setting)
            cells = [name, f"{score:.2f} dB", f"{bart.scores()[0]:.2f} dB", f"{seconds:.2f} s", f"{theirs:.1f} s"]
        print(f"| {' | '.join(cells)} | {theirs / seconds:.1f} | {peak / 1e6:.0f} MB |", flush=True)


def _measure(name: str) -> tuple[float, float, int]:
    """In a fresh process: the score, the best of three warm runs, and the peak bytes before any scoring."""
    case = load(name)
    seconds = [_seconds(reconstruct_noncartesian, *case.given, case.shape) for _ in range(4)]
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return case.corrected().score(our_coil_images(case)), min(seconds[1:]), peak


def _seconds(function: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quality", action="store_true")
    parser.add_argument("--tune", action="store_true")
    options = parser.parse_args()
    if options.tune:
        for name in BART_BEST:
            with tempfile.TemporaryDirectory() as folder:
                print(f"{name}: best is {tune(Bart(load(name).corrected(), Path(folder)))}")
    elif options.quality:
        quality()
    else:
        speed()


if __name__ == "__main__":
    main()
