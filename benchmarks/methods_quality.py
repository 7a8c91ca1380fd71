"""The untuned methods on real k-space: `python -m benchmarks.methods_quality [--write] [METHOD ...]`.

`--write` replaces the table in docs/methods.md. The exit is 1 if a published method falls below zero filling, or
gains less than 3 dB on random points.
"""

import argparse
import re
import sys
from pathlib import Path

import numpy as np

from benchmarks.harness import DATA
from benchmarks.real_cases import cases
from recon_core import reconstruct
from recon_core.methods import METHODS

PAGE = Path(__file__).parents[1] / "docs" / "methods.md"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(METHODS))
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    lines, table, misses = [], [], []

    def show(*cells: str) -> None:
        lines.append(f"| {' | '.join(cells)} |")
        print(lines[-1], flush=True)

    show("Scan and sampling", "Zero-filled", *(f"`{method}`" for method in arguments.methods))
    show("---", *["---:"] * (1 + len(arguments.methods)))
    for case in cases():
        floor = case.score(case.zero_filled())
        scores = {
            name: case.score(reconstruct(case.kspace, case.mask, method=name).image) for name in arguments.methods
        }
        table.append([floor, *scores.values()])
        show(case.name.replace("/", ", "), *(f"{score:.2f}" for score in table[-1]))
        least = floor + 3 * case.name.endswith("points")
        misses += [
            f"{name} on {case.name}" for name in scores if name not in ("auto", "sense") and scores[name] < least
        ]
    if not table:
        sys.exit(f"There is no k-space in {DATA}. Set SPARSETRON_TEST_DATA.")
    show("Mean", *(f"{score:.2f}" for score in np.mean(table, axis=0)))
    if arguments.write:
        page = re.sub(
            r"^\| Scan and sampling .*\n(\|.*\n)+", "\n".join([*lines, ""]), PAGE.read_text("utf-8"), flags=re.M
        )
        PAGE.write_text(page, "utf-8")
    if misses:
        sys.exit(f"Too little gain over zero filling: {'; '.join(misses)}.")


if __name__ == "__main__":
    main()
