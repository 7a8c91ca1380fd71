"""Pixels for the `compleximage` injector of Siemens' OpenRecon, behind which the scanner makes its own integers.

Its scale is not published. Siemens' example (r2ci_bart.py in open_recon_bart) divides each image by its peak, and the
scanner's own unnormalised transform gives values of that order. SNR units would be hundreds of times too bright.
"""

from dataclasses import replace

import numpy as np

from gadgets.scan import Scan
from gadgets.stages.label.pixels import PixelMaker, Pixels


class InjectorPixels(PixelMaker):
    """Complex values on the one scale that `pixels = scanner` would give their magnitudes, if its range were 0 to 1."""

    def __init__(self, scan: Scan) -> None:
        super().__init__(replace(scan, settings=scan.settings.model_copy(update={"pixels": "scanner"})))
        self.top = 1

    def choose_scale(self, space: int, output: str, values: np.ndarray, noise: float) -> None:
        super().choose_scale(space, "magnitude", np.abs(values), noise)

    def make(self, space: int, output: str, values: np.ndarray) -> Pixels:
        return super().make(space, "magnitude", values.astype(np.complex64, copy=False))


def pixel_maker(scan: Scan) -> PixelMaker:
    return InjectorPixels(scan) if scan.settings.pixels == "openrecon" else PixelMaker(scan)
