"""The matrix that takes unevenly spaced samples to an image profile, and keeps their noise white.

Least squares alone would average the dense samples of the ramps. The edge of k-space would then be quieter than its
centre, and that is where the noise level is measured. So the part of the samples that holds no signal is put back in,
until the noise is everywhere that of the flat top. It costs about 5 % in SNR.
"""

from dataclasses import dataclass

import numpy as np

from recon_core.operators.fourier import centred

_REACH = 0.75  # Steps by which a grid point may lie beyond the samples and still count as measured.
_MOST_OVERSAMPLING = 4


@dataclass(frozen=True)
class Regridder:
    """`samples @ matrix` is the profile (..., x). The `gaps` are the unmeasured points at each end of its k-space."""

    matrix: np.ndarray
    gaps: tuple[int, int]


def regridder(places: np.ndarray, width: int) -> Regridder:
    """For samples at `places`, in cycles per pixel, and a profile of `width` pixels. NaN leaves a sample out."""
    with np.errstate(invalid="ignore"):
        step = float(np.nanmax(np.abs(np.diff(places))))
        used = np.abs(places) <= 0.5 + 2 * step
    # The widest field of view that the samples resolve, so that what lies outside the image cannot fold in.
    field = max(2, min(int(1 / step + 0.01), _MOST_OVERSAMPLING * width))
    low, high = places[used].min(), places[used].max()
    pixels = np.arange(field) - field // 2
    waves = _waves(pixels[_measured(field, low, high)] / field, pixels)
    model = _waves(places[used], pixels) @ waves.conj().T  # (sample, grid point)
    left, strengths, right = np.linalg.svd(model)
    rank = int(np.count_nonzero(strengths > 0.3 * np.median(strengths)))
    solution = (right[:rank].conj().T / strengths[:rank]) @ left[:, :rank].conj().T

    kept, columns = min(field, width), np.arange(width) - width // 2
    measured = _measured(width, low, high)
    transform = _waves(columns[measured] / width, columns)
    lines = transform[:, centred(width, kept)] @ waves.conj().T[centred(field, kept)] @ solution
    lines = _whitened(lines / np.sqrt(step * field), left[:, len(strengths) :])

    matrix = np.zeros((len(places), width), np.complex64)
    matrix[used] = (transform.conj().T @ lines).T
    return Regridder(matrix, (int(measured.argmax()), int(measured[::-1].argmax())))


def _waves(frequencies: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(frequencies, pixels)) / np.sqrt(len(pixels))


def _measured(size: int, low: float, high: float) -> np.ndarray:
    """Which points of a grid the samples reach. Samples that span it reach all, since its k-space is periodic."""
    points = np.arange(size) - size // 2
    spanned = (high - low) * size >= size - 2
    return spanned | ((points >= low * size - _REACH) & (points <= high * size + _REACH))


def _whitened(lines: np.ndarray, silent: np.ndarray) -> np.ndarray:
    """`lines` (point, sample) with its quietest directions topped up from the `silent` ones (sample, direction)."""
    variances, directions = np.linalg.eigh(lines @ lines.conj().T)
    quiet = np.flatnonzero((variances > 0.01) & (variances < 0.999))[: silent.shape[1]]  # The rest has no samples.
    return lines + (directions[:, quiet] * np.sqrt(1 - variances[quiet])) @ silent[:, : len(quiet)].conj().T
