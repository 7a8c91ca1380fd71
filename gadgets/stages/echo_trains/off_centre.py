"""Undoes the blur that ramps give to a field of view away from the isocentre.

Scanners move the field of view along the readout by a constant offset of the receiver's frequency. That is right on the
flat top only. On the ramps it leaves a phase, whose sign is the `side`: 1 with Siemens' sign of the transform, -1 with
ours, and 0 if the scanner has followed the ramps or the position is only a label.
"""

from collections.abc import Callable

import numpy as np

from gadgets.dialects import dialect_of
from gadgets.mrd.header import Header

_CLEARLY_SHARPER = 0.985  # In two real scans 2 pixels off centre, the wrong sign blurs by 1.1 and 1.3 %.


def expected_side(header: Header, stored: bool) -> int:
    return int(dialect_of(header).mirrored and not stored)


def sharpest_side(image: Callable[[int], np.ndarray], expected: int) -> int:
    """`image` gives (y, coil, x) for a side."""

    def blur(side: int) -> float:
        edges = np.linalg.norm(np.diff(image(side).astype(np.complex128), axis=2), axis=1)
        return float(edges.mean() / np.sqrt(np.square(edges).mean())) * (_CLEARLY_SHARPER if side == expected else 1)

    return min((0, 1, -1), key=blur)
