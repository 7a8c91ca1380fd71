"""The proximal maps and the fitted priors of the published methods."""

import numpy as np


def grouped(array: np.ndarray, joint: bool) -> np.ndarray:
    """A float32 view (member, group, ...) of contiguous complex64 (contrast, set, ...).

    The members of a group share one magnitude: all contrasts if `joint`, or else each alone. Map sets show different
    anatomy, so they are never members of one group.
    """
    if array.dtype != np.complex64 or not array.flags.c_contiguous:
        raise TypeError("Kernels take contiguous complex64 arrays.")
    return array.view(np.float32).reshape(len(array) if joint else 1, -1, *array.shape[2:-1], 2 * array.shape[-1])
