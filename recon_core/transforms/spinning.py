"""Cycle spinning: a decimated transform leaves no trace of its grid if each iteration sees the image shifted."""

from collections.abc import Callable

import numpy as np

from recon_core.transforms import Transform

_PERIOD = 16
_PLASTIC = 1.324717957244746  # Multiples of its inverse powers cover a square evenly.


def filtered(
    transform: Transform, image: np.ndarray, change: Callable[[np.ndarray], np.ndarray], spin: int
) -> np.ndarray:
    """Ψ change(Ψᴴ image), on the grid of shift number `spin`. Number 0 is no shift."""
    if not spin:
        return transform.adjoint(change(transform.forward(image)))
    y, x = (int(_PERIOD * spin / _PLASTIC**power) % _PERIOD for power in (1, 2))
    return np.roll(filtered(transform, np.roll(image, (y, x), (-2, -1)), change, 0), (-y, -x), (-2, -1))
