"""`auto` on real k-space beside BART tuned against the reference, and what fewer or more iterations would buy."""

import json

import numpy as np

from benchmarks.harness import DATA, best_seconds, print_table
from benchmarks.real_cases import Case, cases
from recon_core import reconstruct


def measure(case: Case, iterations: int | None) -> tuple[float, float]:
    """The score in dB, and the seconds."""
    kspace = case.kspace
    score = case.score(reconstruct(kspace, case.mask, iterations=iterations).image)
    return score, best_seconds(lambda: reconstruct(kspace, case.mask, iterations=iterations), 2)


def main() -> None:
    scans, table = list(cases()), json.loads((DATA / "kspace" / "bart.json").read_text())
    bart = np.array([max(output["psnr"] for output in table[case.name].values()) for case in scans])
    runs = {iterations: np.transpose([measure(case, iterations) for case in scans]) for iterations in (None, 5, 10, 90)}
    print_table(
        ["Case", "`auto` (dB)", "Tuned BART (dB)", "Gain (dB)"],
        (
            [case.name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours - theirs:+.2f}"]
            for case, ours, theirs in zip(scans, runs[None][0], bart, strict=True)
        ),
    )
    print_table(
        ["Iterations", "Mean gain (dB)", "Least gain (dB)", "Time / default"],
        (
            [
                count or "default",
                f"{np.mean(scores - bart):+.2f}",
                f"{np.min(scores - bart):+.2f}",
                f"{seconds.sum() / runs[None][1].sum():.2f}",
            ]
            for count, (scores, seconds) in runs.items()
        ),
    )


if __name__ == "__main__":
    main()
