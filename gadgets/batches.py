"""The messages that pass between our own stages, once readouts have been gathered."""

from dataclasses import dataclass

import numpy as np

from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import AcquisitionHeader
from recon_core import Reconstruction


@dataclass(frozen=True)
class Frame:
    """The off-grid readouts of one slice or stack and one time frame, ready to solve.

    Attributes:
        samples: complex64 (contrast, coil, [kz,] shot, sample).
        trajectory: float32 (contrast, shot, sample, [kx, ky]), within ±0.5 of `space.encoded`.
        density: float32 (contrast, shot, sample), if the scan stored weights.
        heads: For each contrast, the readout that gives the image its geometry and counters.
        space: The grids: the solve is on `encoded`, and the image is then brought to `recon`.
    """

    samples: np.ndarray
    trajectory: np.ndarray
    density: np.ndarray | None
    heads: tuple[AcquisitionHeader, ...]
    space: EncodingSpace


@dataclass(frozen=True)
class Solution:
    """A solved slice or volume on the grid `space.encoded`, with one of `heads` for each contrast."""

    result: Reconstruction
    heads: tuple[AcquisitionHeader, ...]
    space: EncodingSpace
