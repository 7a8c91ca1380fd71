"""Recovers the side of k-space that a partial Fourier scan or an asymmetric echo left out.

Projection onto convex sets (Haacke, Lindskog and Lin, J Magn Reson 92:126, 1991) on the combined image, so that its
cost and memory are those of one coil.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

_ITERATIONS = 6


def is_partial(shape: Sequence[int], box: Sequence[slice]) -> bool:
    """Whether `box` is lopsided enough, on a grid of `shape`, for there to be anything to recover."""
    return any(_lopsided(size, side) for size, side in zip(shape, box, strict=True))


def recover(image: np.ndarray, box: Sequence[slice]) -> np.ndarray:
    """Fill the missing side of an image ([z,] y, x) whose centred k-space was measured within `box` only.

    The measured part stays as it is, and k-space whose mirror image was not measured either stays empty.
    """
    if not is_partial(image.shape, box) or not image.any():
        return image
    # Rolling the image only puts a phase ramp on k-space, so nothing here is centred but the boxes.
    kspace = scipy.fft.fftn(image.astype(np.complex64, copy=False))
    measured = _window(image.shape, box)
    missing = ~measured & np.roll(np.flip(measured), 1, range(image.ndim))
    kspace[~measured] = 0
    filled = _project(kspace, missing, _phase(kspace, box))
    return scipy.fft.ifftn(filled, overwrite_x=True)


def _project(kspace: np.ndarray, missing: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """In place: alternate between the image having `phase` and k-space having the measured values."""
    for iteration in range(_ITERATIONS):
        image = scipy.fft.ifftn(kspace)
        amplitude = image.real * phase.real + image.imag * phase.imag
        np.multiply(amplitude, phase, out=image)
        estimate = scipy.fft.fftn(image, overwrite_x=True)
        # From zeros, the projection gives half of each missing value.
        estimate *= 2 if iteration == 0 else 1
        np.copyto(kspace, estimate, where=missing)
        del image, estimate
    return kspace


def _phase(kspace: np.ndarray, box: Sequence[slice]) -> np.ndarray:
    """exp(iφ) of the image from the part of k-space that was measured on both sides, tapered against ringing."""
    smooth = kspace.copy()
    for axis, (size, side) in enumerate(zip(kspace.shape, box, strict=True)):
        distance = np.abs(scipy.fft.fftfreq(size, 1 / size)) / (min(_reaches(size, side)) + 1)
        taper = np.cos(np.pi / 2 * np.minimum(distance, 1)) ** 2
        smooth *= taper.astype(np.float32).reshape(-1, *[1] * (kspace.ndim - 1 - axis))
    smooth = scipy.fft.ifftn(smooth, overwrite_x=True)
    magnitude = np.abs(smooth)
    return np.divide(smooth, magnitude, out=smooth, where=magnitude > 0)


def _window(shape: Sequence[int], box: Sequence[slice]) -> np.ndarray:
    window = np.zeros(shape, bool)
    window[tuple(box)] = True
    return scipy.fft.ifftshift(window)


def _reaches(size: int, side: slice) -> tuple[int, int]:
    """Samples measured below and above the centre."""
    start, stop, _ = side.indices(size)
    return max(0, size // 2 - start), max(0, stop - 1 - size // 2)


def _lopsided(size: int, side: slice) -> bool:
    short, long = sorted(_reaches(size, side))
    return short >= 2 and long - short > max(2, long // 10)
