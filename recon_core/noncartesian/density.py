"""Weights that undo the crowding of samples, for any trajectory."""

import numpy as np

from recon_core.noncartesian.nufft import Nufft

_ITERATIONS = 4


def density_weights(points: np.ndarray, shape: tuple[int, ...], stored: np.ndarray | None = None) -> np.ndarray:
    """float32 (point,): the share of a Nyquist cell that each sample stands for, and never more than a whole one.

    This is the iteration of Pipe and Menon (Magn Reson Med 41:179, 1999). Its kernel is the squared overlap of two
    samples over the field of view (Ong et al., IEEE Trans Med Imaging 39:1646, 2020). That has the width of one
    cell, so gaps are not paid for with larger weights, and Fᴴ W F comes close to a projection.

    `stored` weights, on any scale, take the place of all but the last iteration, which sets their scale and caps them.
    Samples with a stored weight of zero, or beyond the edge of the grid's k-space, get none.
    """
    doubled = Nufft(points, (2 * shape[0], 2 * shape[1]), accuracy=1e-3)
    rows, columns = (1 - np.abs(np.arange(-size, size, dtype=np.float32)) / size for size in shape)
    overlap = 4 * np.outer(rows, columns)
    weights = (np.abs(points) <= 0.5 + 1e-6).all(axis=1).astype(np.float32)
    if stored is not None:
        weights *= stored / stored.max()
    shaped = stored is not None and stored[stored > 0].min() < stored.max()
    for _ in range(1 if shaped else _ITERATIONS):
        crowding = doubled.forward(overlap * doubled.adjoint(weights)).real
        weights /= np.maximum(crowding, np.maximum(weights, 1e-20))
    return weights
