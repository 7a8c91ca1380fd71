"""The ghosts of real EPI scans beside those of their references, and one of the scans undersampled afterwards."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks.harness import DATA, print_table
from gadgets.mrd.header import Header
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.scan import Scan
from gadgets.scan.settings import Settings
from pipelines.chain import run_chain
from pipelines.readers import open_input
from recon_core.metrics import match_scale

SCANS = ("scanner/skyra-epi", "field/siemens-epi", "field/epi-32ch")
MODES = ("separate", "embedded")
REFERENCE_LINES = 24


def ghost_level(image: np.ndarray, reference: np.ndarray) -> float:
    """The root mean square outside the object where its ghost falls, less the noise, over the object's mean."""
    body = ndimage.binary_fill_holes(reference > 0.25 * np.percentile(reference, 80))
    outside, moved = ~ndimage.binary_dilation(body, iterations=3), np.roll(body, len(body) // 2, axis=0)
    ghost, empty = ndimage.binary_erosion(moved), ~ndimage.binary_dilation(moved, iterations=2)
    excess = np.mean(image[outside & ghost] ** 2) - np.mean(image[outside & empty] ** 2)
    return float(np.sqrt(max(excess, 0)) / image[body].mean())


def undersampled(header: Header, lines: list[Acquisition], step: int, mode: str) -> tuple[Header, list[Acquisition]]:
    """Every `step`th line, with the central ones as a "separate" or an "embedded" reference."""

    def marked(line: Acquisition, flags: int) -> Acquisition:
        return replace(line, head=line.head._replace(flags=line.head.flags | flags))

    space = header.encodings[0]
    navigators, train = lines[:3], lines[3:]
    centre = range((len(train) - REFERENCE_LINES) // 2, (len(train) + REFERENCE_LINES) // 2)
    if mode == "separate":
        kept = [*(marked(train[y], Flag.CALIBRATION) for y in centre), *navigators, *train[::step]]
    else:
        flags = {y: Flag.CALIBRATION if y % step else Flag.CALIBRATION_AND_IMAGING for y in centre}
        kept = [marked(line, flags.get(y, 0)) for y, line in enumerate(train) if y in centre or not y % step]
    space = replace(space, acceleration=(1, step), calibration_mode=mode)
    return replace(header, encodings=(space,)), [*navigators, *kept]


def _image(header: Header, lines: list[Acquisition]) -> np.ndarray:
    (image,) = run_chain(lines, Scan(header, Settings(flip="none")))
    return image.data[0, 0]


def _difference(image: np.ndarray, reference: np.ndarray) -> str:
    return f"{np.linalg.norm(match_scale(image, reference) - reference) / np.linalg.norm(reference):.1%}"


def main() -> None:
    rows = []
    for name in SCANS:
        with open_input(DATA / f"{name}.h5") as source:
            header, lines = source.header, [line for line in source.messages() if isinstance(line, Acquisition)]
        reference, image = np.load(DATA / f"{name}.reference.npy"), _image(header, lines)
        alone = _image(header, [line for line in lines if not line.head.flags & Flag.PHASE_CORRECTION])
        levels = (f"{ghost_level(one, reference):.1%}" for one in (reference, image, alone))
        rows.append((name.split("/")[1], *levels, _difference(image, reference)))
    print_table(["Scan", "Reference's ghost", "Ours", "Ours without phase lines", "Difference from reference"], rows)
    rows = [
        (str(step), *(_difference(_image(*undersampled(header, lines, step, mode)), image) for mode in MODES))
        for step in (2, 3)
    ]
    print_table([f"R, on {name.split('/')[1]}", "Separate reference", "Embedded"], rows)


if __name__ == "__main__":
    main()
