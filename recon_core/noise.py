"""Receiver noise: its covariance, whitening, and its level where no noise scan was made."""

import numpy as np
import scipy.fft
import scipy.linalg

from recon_core.errors import InputError
from recon_core.masks import whole_lines

# Single precision cannot tell a noise variance below this share of the strongest from none.
_NO_VARIANCE = 1e-7
_MOST_SAMPLES = 4096


def covariance(samples: np.ndarray) -> np.ndarray:
    """N Nᴴ / (samples - 1) of noise (coil, sample), with no mean removed, as in Gadgetron. complex128."""
    wide = samples.astype(np.complex128)
    return wide @ wide.conj().T / max(samples.shape[1] - 1, 1)


def whitener(covariance: np.ndarray) -> np.ndarray:
    """W (coil, coil) such that W·noise has unit complex variance: the inverse Cholesky factor.

    A coil that is dead, or a combination of earlier ones, gets a row of zeros.
    """
    variances = covariance.diagonal().real
    if not np.isfinite(covariance).all() or variances.max() <= 0:
        raise InputError("The noise is zero or not finite, so the data cannot be whitened with it. Leave it out.")
    factor = np.zeros(covariance.shape, np.complex128)
    rest, alive = covariance.astype(np.complex128), []
    for coil, variance in enumerate(variances):
        if variance > _NO_VARIANCE * variances.max() and rest[coil, coil].real > 100 * _NO_VARIANCE * variance:
            factor[:, coil] = rest[:, coil] / np.sqrt(rest[coil, coil].real)
            rest -= np.outer(factor[:, coil], factor[:, coil].conj())
            alive.append(coil)
    inverse = np.zeros_like(factor)
    inverse[np.ix_(alive, alive)] = scipy.linalg.solve_triangular(
        factor[np.ix_(alive, alive)], np.eye(len(alive)), lower=True
    )
    return inverse


def outer_samples(kspace: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Values (coil, sample) from the edge of k-space, where there is least signal, with the noise of one average.

    `kspace` is (contrast, coil, [kz,] ky, kx), and `counts` broadcasts to it less its coil axis.
    """
    counts = np.broadcast_to(counts, (len(kspace), *kspace.shape[2:]))
    most = max(_MOST_SAMPLES // len(kspace), 256)
    chosen = []
    for contrast, count in zip(kspace, counts, strict=True):
        lines = whole_lines(count[None])
        if lines is not None and lines[1][0].stop - lines[1][0].start >= 32:
            chosen.append(_line_ends(contrast, lines[0][0], lines[1][0], most))
        else:
            where = _outermost(count > 0, 0.1, most)
            chosen.append(contrast[(slice(None), *where)] * np.sqrt(count[where].astype(np.float64)))
    return np.concatenate(chosen, axis=1)


def outer_rings(kspace: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    """Samples (coil, sample) of one contrast from its very edge, and from further in. Only signal tells them apart."""
    thinning = max(1, min(counts.shape[-1] // 16, counts.size // 2**17))
    thinning = thinning if counts[..., ::thinning].any() else 1
    kspace, counts = kspace[..., ::thinning], counts[..., ::thinning]
    rings = []
    for share, beyond in ((0.1, 0.0), (0.2, 0.3)):
        where = _outermost(counts > 0, share, counts.size, beyond)
        index: tuple = (slice(None), *where)
        rings.append(kspace[index] * np.sqrt(counts[where].astype(np.float64)))
    return rings


def _line_ends(kspace: np.ndarray, counts: np.ndarray, columns: slice, most: int) -> np.ndarray:
    """The far end of the outer lines, as short profiles. Sharp edges gather in a few pixels, which medians ignore."""
    width = (columns.stop - columns.start) // 4
    centre = kspace.shape[-1] // 2
    ends = [slice(columns.start, columns.start + width), slice(columns.stop - width, columns.stop)]
    reaches = [centre - columns.start, columns.stop - centre]
    where = _outermost(counts > 0, 0.3, max(most // (2 * width), 1))
    lines: tuple = (slice(None), *where)
    parts = [kspace[..., end][lines] for end, far in zip(ends, reaches, strict=True) if far > 0.8 * max(reaches)]
    profiles = scipy.fft.fft(np.stack(parts, axis=1), norm="ortho") * np.sqrt(counts[where].astype(np.float64))[:, None]
    return profiles.reshape(len(kspace), -1)


def _outermost(sampled: np.ndarray, share: float, most: int, beyond: float = 0.0) -> tuple[np.ndarray, ...]:
    """The indices of that share of the samples which lies furthest from the centre, but for a share `beyond` it."""
    indices = np.unravel_index(np.flatnonzero(sampled), sampled.shape)  # Faster than `np.nonzero`.
    radius = np.zeros(len(indices[0]), np.float32)
    for index, size in zip(indices, sampled.shape, strict=True):
        offsets = (index - size // 2).astype(np.float32)
        radius += (offsets / max(np.abs(offsets).max(), 1)) ** 2
    wanted = min(max(int(share * len(radius)), 1), most)
    stop = len(radius) - int(beyond * len(radius))
    chosen = np.sort(np.argpartition(radius, [stop - wanted, stop - 1])[stop - wanted : stop])
    return tuple(index[chosen] for index in indices)


def quiet_covariance(samples: np.ndarray) -> np.ndarray:
    """The covariance of (coil, sample) without the strongest fifth of the samples, which hold what signal there is."""
    energies = (np.abs(samples) ** 2).sum(axis=0)
    return covariance(samples[:, energies <= np.quantile(energies, 0.8)])


def level(samples: np.ndarray) -> float:
    """The deviation of one complex sample of (coil, sample), by medians, as a root mean square over live coils."""
    magnitudes = np.sort(np.abs(samples), axis=1)  # A vectorised sort is several times faster than `np.median`.
    middle = [(samples.shape[1] - 1) // 2, samples.shape[1] // 2]
    variances = (magnitudes[:, middle].astype(np.float64) ** 2).mean(axis=1) / np.log(2)
    alive = variances > _NO_VARIANCE * variances.max()
    return float(np.sqrt(variances[alive].mean())) if alive.any() else 0.0
