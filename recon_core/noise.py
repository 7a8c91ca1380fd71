"""Receiver noise: its covariance, whitening, and its level where no noise scan was made."""

import numpy as np
import scipy.linalg

from recon_core.errors import InputError
from recon_core.masks import compact, encoded_box

# Single precision cannot tell a noise variance below this share of the strongest from none.
_NO_VARIANCE = 1e-7
_OUTER_SHARE = 0.1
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
    """The outermost acquired samples (coil, sample), where there is least signal, scaled to a single average.

    `kspace` is (contrast, coil, [kz,] ky, kx), and `counts` broadcasts to it less its coil axis.
    """
    grid = kspace.shape[2:]
    counts = np.broadcast_to(counts, (len(kspace), *grid))
    chosen = []
    for contrast, count in zip(kspace, counts, strict=True):
        # Thin large grids before ranking their samples. Only the readout is thinned: other axes may be undersampled.
        thinning = max(1, min(grid[-1] // 16, count.size * len(kspace) // 2**17))
        sampled = np.broadcast_to(compact(count) > 0, grid)[..., ::thinning]
        if not sampled.any():
            continue
        indices = np.nonzero(sampled)
        radius = np.zeros(len(indices[0]), np.float32)
        for index, extent, size in zip(indices, encoded_box(sampled), sampled.shape, strict=True):
            radius += ((np.arange(size, dtype=np.float32) - size // 2) ** 2)[index] / max(
                size // 2 - extent.start, extent.stop - size // 2
            ) ** 2
        wanted = min(max(int(_OUTER_SHARE * len(radius)), 1), max(_MOST_SAMPLES // len(kspace), 256))
        outermost = np.sort(np.argpartition(radius, -wanted)[-wanted:])
        where = (*(index[outermost] for index in indices[:-1]), indices[-1][outermost] * thinning)
        chosen.append(contrast[(slice(None), *where)] * np.sqrt(count[where].astype(np.float64)))
    return np.concatenate(chosen, axis=1)


def level(samples: np.ndarray) -> float:
    """The deviation of one complex sample of (coil, sample), by medians, as a root mean square over live coils."""
    variances = np.median(np.abs(samples) ** 2, axis=1) / np.log(2)
    alive = variances > _NO_VARIANCE * variances.max()
    return float(np.sqrt(variances[alive].mean())) if alive.any() else 0.0


def estimate_level(kspace: np.ndarray, mask: np.ndarray) -> float:
    """The noise deviation of one complex sample, from the edge of k-space (contrast, coil, [kz,] ky, kx)."""
    return level(outer_samples(kspace, np.asarray(mask)))
