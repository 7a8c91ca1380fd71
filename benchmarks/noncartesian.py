"""Radial and spiral scans beside BART at its best: quality, time with maps included, and peak memory.

python -m benchmarks.noncartesian            quality, time and memory, with BART at its recorded best settings
python -m benchmarks.noncartesian --quality  our scores alone, beside BART's recorded ones
python -m benchmarks.noncartesian --tune     search BART's settings again, which takes half an hour
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import best_seconds, print_table, run_process
from benchmarks.noncartesian_bart import Bart, Setting, tune
from benchmarks.noncartesian_cases import Case, load
from recon_core import reconstruct_noncartesian
from recon_core.methods import METHODS

# From `--tune` with BART 0.8. The scores are of the spiral, the spokes as stored, and the spokes corrected.
BART_SETTINGS = {
    "spiral": Setting("-i 12 -a 40", True, "T", 0.003, 100),
    "radial": Setting("-i 18", True, "T", 0.081, 100),
}
BART_SCORES = {
    "BART `pics -t`, tuned": (32.54, 7.95, 13.95),
    "The same, samples put back": (34.03, 6.84, 13.44),
}


def our_coil_images(case: Case, method: str = "auto") -> np.ndarray:
    """With no option, from the shots as they are stored. The spiral's score needs only the magnitude."""
    result = reconstruct_noncartesian(*case.given, case.shape, method=method, extras=["maps"])
    if case.name == "spiral":
        return result.image[None]
    maps = result.extras["maps"][0]
    norm = np.linalg.norm(maps, axis=0)
    return result.image * maps / np.where(norm > 0, norm, 1)


def quality_rows() -> Iterator[list[str]]:
    spiral, radial = load("spiral"), load("radial")
    corrected = radial.corrected()
    for label, scores in BART_SCORES.items():
        yield [label, *(f"{score:.2f}" for score in scores)]
    for method in METHODS:
        cardiac = our_coil_images(radial, method)
        scores = spiral.score(our_coil_images(spiral, method)), radial.score(cardiac), corrected.score(cardiac)
        yield [f"`{method}`", *(f"{score:.2f}" for score in scores)]


def speed_rows() -> Iterator[list[str]]:
    """Both start from the shots as stored, and are scored against them."""
    for name, setting in BART_SETTINGS.items():
        run = run_process(sys.executable, "-m", "benchmarks.noncartesian", "--time", name)
        seconds, case = float(run.output.split()[-1]), load(name)
        with tempfile.TemporaryDirectory() as folder:
            bart = Bart(case, Path(folder))
            theirs = best_seconds(partial(bart.reconstruct, setting), repeats=1)
            scores = case.score(our_coil_images(case)), bart.scores()[0]
        cost = f"{seconds:.2f} s", f"{theirs:.1f} s", f"{theirs / seconds:.1f}", f"{run.peak / 1e6:.0f} MB"
        yield [name, *(f"{score:.2f} dB" for score in scores), *cost]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quality", action="store_true")
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--time", choices=BART_SETTINGS, help="print our warm time on one scan")
    options = parser.parse_args()
    if options.time:
        case = load(options.time)
        print(best_seconds(partial(reconstruct_noncartesian, *case.given, case.shape), repeats=4))
    elif options.tune:
        for case in (load("spiral"), load("radial"), load("radial").corrected()):
            with tempfile.TemporaryDirectory() as folder:
                print(f"Best: {tune(Bart(case, Path(folder)))}")
    elif options.quality:
        print_table(["dB", "Spiral", "Radial, as stored", "Radial, both with our delays"], quality_rows())
    else:
        print_table(["Scan", "Ours", "BART, tuned", "Our time", "BART's time", "Ratio", "Our memory"], speed_rows())


if __name__ == "__main__":
    main()
