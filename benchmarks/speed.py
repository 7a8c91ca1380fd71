"""`auto` beside BART and SigPy on one slice, warm, with the maps included.

Each peer runs at its cheapest setting that comes within 0.3 dB of its best. Finding those takes long, so they are
kept in peer_settings.json, and `--tune` searches again. SigPy is not solved where its maps alone take longer than all
of BART's work.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from benchmarks.harness import best_seconds, print_table
from benchmarks.peers import Bart, Setting, SigPy, cheapest_setting
from benchmarks.truth_cases import TruthCase, anatomy, truth_case
from recon_core import reconstruct

SETTINGS = Path(__file__).with_name("peer_settings.json")
SIZES = {
    "8 coils, 256²": (8, 256),
    "16 coils, 320²": (16, 320),
    "32 coils, 384²": (32, 384),
    "6 x 1 coil, 256²": (1, 256),
}
MASKS = {"lines": ("variable-density-lines", 4), "points": ("variable-density", 6)}


def speed_case(size: str, mask: str) -> TruthCase:
    coils, pixels = SIZES[size]
    truth = anatomy("brain-axial", pixels)
    if coils == 1:  # Echoes, in which brighter tissue decays more slowly.
        truth = truth * np.exp(-np.arange(6, dtype=np.float32)[:, None, None] * 0.1 / (0.3 + truth))
    return truth_case(truth, coils, 30, *MASKS[mask])


def tune(sizes: list[str]) -> None:
    for size in sizes:
        for mask in MASKS:
            case = speed_case(size, mask)
            coils = case.kspace.shape[1]
            found = {
                "bart": cheapest_setting(Bart(case.kspace), case.psnr, tuple(n for n in (6, 8, 12, 16) if n < coils))
            }
            if coils == 1:
                found["sigpy"] = cheapest_setting(SigPy(case.kspace), case.psnr)
            table = json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}
            table[f"{size}, {mask}"] = {peer: [asdict(one), round(best, 2)] for peer, (one, best) in found.items()}
            SETTINGS.write_text(json.dumps(table, indent=1, ensure_ascii=False) + "\n")


def rows(sizes: list[str]) -> Iterator[list[str]]:
    table = json.loads(SETTINGS.read_text())
    for size in sizes:
        sigpy = None
        for mask in MASKS:
            case, settings = speed_case(size, mask), table[f"{size}, {mask}"]
            ours = case.psnr(reconstruct(case.kspace, case.mask).image)
            seconds = best_seconds(lambda case=case: reconstruct(case.kspace, case.mask))
            setting = Setting(**settings["bart"][0])
            image, peer_seconds = min((Bart(case.kspace)(setting) for _ in range(2)), key=lambda run: run[1])
            cells = [f"{size}, {mask}", f"{seconds:.3f} s, {ours:.2f} dB"]
            cells += [f"{peer_seconds:.2f} s, {case.psnr(image):.2f} dB ({setting})"]

            uncompressed = Bart(case.kspace)(replace(setting, coils=0))[1] if setting.coils else peer_seconds

            # SigPy's maps cost the same for either mask.
            sigpy = SigPy(case.kspace) if sigpy is None or "sigpy" in settings else sigpy
            if sigpy.calibration_seconds > peer_seconds:
                cells.append(f"{sigpy.calibration_seconds:.1f} s for the maps alone")
            else:
                sigpy = SigPy(case.kspace)
                known = settings.get("sigpy")
                setting = Setting(**known[0]) if known else cheapest_setting(sigpy, case.psnr)[0]
                image, sigpy_seconds = min((sigpy(setting) for _ in range(2)), key=lambda run: run[1])
                cells.append(f"{sigpy_seconds:.2f} s, {case.psnr(image):.2f} dB ({setting})")
                peer_seconds = min(peer_seconds, sigpy_seconds)
            yield [*cells, f"{peer_seconds / seconds:.1f}", f"{uncompressed / seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--coils", type=int, nargs="*", help="only the cases with these coil counts")
    options = parser.parse_args()
    sizes = [size for size, (coils, _) in SIZES.items() if not options.coils or coils in options.coils]
    if options.tune:
        tune(sizes)
    else:
        print_table(
            ["Case", "`auto`", "BART", "SigPy", "Faster peer / `auto`", "BART on all coils / `auto`"], rows(sizes)
        )


if __name__ == "__main__":
    main()
