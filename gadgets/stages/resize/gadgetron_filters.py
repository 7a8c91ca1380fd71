"""The k-space filters and the gain of Gadgetron's generic Cartesian chain, for images that must match its own."""

import math
from itertools import product

import numpy as np

from recon_core.operators.fourier import to_image, to_kspace

_TAPERED_SHARE = 0.15
_LEAST_FILLING = 0.7  # Of the box about a calibration block, which in 3D may be an ellipse.


def gadgetron_filter(image: np.ndarray, box: tuple[slice, ...], gain: float) -> np.ndarray:
    """Filter an image ([z,] y, x) whose k-space was measured within `box`. Each filter keeps the noise level."""
    axes = range(image.ndim)
    kspace = to_kspace(image, axes)
    for axis, (size, side) in enumerate(zip(image.shape, box, strict=True)):
        weights = _gaussian(size, side) * _taper(size, side)
        kspace *= weights.astype(np.float32).reshape(-1, *[1] * (image.ndim - 1 - axis))
    return to_image(kspace, axes) * np.float32(gain)


def snr_gain(mask: np.ndarray, box: tuple[slice, ...], steps: tuple[int, int], share: float) -> float:
    """Gadgetron's factor from the image of the full data to SNR units.

    Args:
        mask: bool ([kz,] ky, kx or 1) on the whole grid, measured within `box`.
        steps: The header's acceleration (z, y).
        share: How much of `mask` one frame of a series has.
    """
    if math.prod(steps) == 1:
        # Gadgetron knows regular undersampling only. For any other, the measured rate stands in for the stated one.
        rate, sampled = 1 / (mask[box].mean() * share), mask.mean() * share
        # It also leaves out the gain for an asymmetric echo unless lines are missing too.
        return 1.0 if share == 1 and mask.any(axis=-1).all() else math.sqrt(1 / sampled) / rate
    lattice = _lattice(mask.reshape(-1, *mask.shape[-2:]), steps)
    return math.sqrt(1 / (mask.mean() * share if lattice is None else lattice.mean())) / math.prod(steps)


def _lattice(mask: np.ndarray, steps: tuple[int, int]) -> np.ndarray | None:
    """`mask` (kz, ky, kx or 1) less the lines that only calibrate, which GRAPPA does not unfold. None if irregular."""
    cosets = (np.s_[z :: steps[0], y :: steps[1]] for z, y in product(*map(range, np.minimum(steps, mask.shape[:2]))))
    fullest = max(cosets, key=lambda coset: np.count_nonzero(mask[coset]))
    lattice = np.zeros_like(mask)
    lattice[fullest] = mask[fullest]
    lines = np.asarray(mask.any(axis=-1))
    z, y = np.nonzero(lines & ~lattice.any(axis=-1))
    if len(z) and lines[z.min() : z.max() + 1, y.min() : y.max() + 1].mean() < _LEAST_FILLING:
        return None
    return lattice


def _gaussian(size: int, side: slice) -> np.ndarray:
    """exp(-x²/2) for x from -1 to 1 over the symmetric range that holds the samples."""
    whole = side.start == 0 or side.stop == size
    reach = (size - 1) // 2 if whole else max(size // 2 - side.start - 1, side.stop - 1 - size // 2)
    x = (np.arange(size) - size // 2) / max(reach, 1)
    return _unit_power(np.exp(-(x**2) / 2) * (np.abs(x) <= 1), side)


def _taper(size: int, side: slice) -> np.ndarray:
    """Half a Hann window on each edge that was cut, where the sampling is lopsided."""
    weights = np.zeros(size)
    weights[side] = 1
    if abs((size // 2 - side.start) - (side.stop - size // 2)) > 2:
        width = max(1, min(int(_TAPERED_SHARE * size), (side.stop - side.start) // 2))
        rise = np.sin(np.pi * np.arange(1, width + 1) / (2 * width + 1)) ** 2
        if side.start > 0:
            weights[side.start : side.start + width] *= rise
        if side.stop < size:
            weights[side.stop - width : side.stop] *= rise[::-1]
    return _unit_power(weights, side)


def _unit_power(weights: np.ndarray, side: slice) -> np.ndarray:
    return weights / np.sqrt(np.mean(weights[side] ** 2))
