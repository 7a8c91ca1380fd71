"""Regularised SENSE by conjugate gradients (Pruessmann et al., Magn Reson Med 46:638, 2001).

Minimises ‖A x - y‖² + λ‖x‖². In units of the noise, the λ of a Gaussian prior is one over the image's mean power.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from recon_core.errors import InputError
from recon_core.problem import Problem
from recon_core.solver import Stopping

STOPPING = Stopping(iterations=40, tolerance=5e-4)


@dataclass(frozen=True)
class Parameters:
    """`tikhonov` is λ; by default it follows from the signal-to-noise ratio."""

    tikhonov: float | None = None

    def __post_init__(self) -> None:
        if self.tikhonov is not None and not 0 <= self.tikhonov <= 1e6:
            raise InputError(f"sense.tikhonov = {self.tikhonov}: it must be from 0 to 1e6.")


def iterate(problem: Problem, parameters: Parameters, weight: float, iterations: int) -> Iterator[np.ndarray]:
    residual = problem.backprojection.copy()
    energy = _inner(residual, residual)
    tikhonov = parameters.tikhonov
    if tikhonov is None:
        tikhonov = default_tikhonov(problem)
    tikhonov *= weight

    image, direction, converged = np.zeros_like(residual), residual.copy(), 1e-13 * energy
    while energy > converged:
        product = problem.encoding.normal(direction)
        product += np.float32(tikhonov) * direction
        step = np.float32(energy / _inner(direction, product))
        image = image + step * direction
        yield image
        residual -= step * product
        energy, previous = _inner(residual, residual), energy
        direction *= np.float32(energy / previous)
        direction += residual


def default_tikhonov(problem: Problem) -> float:
    """One over the power of the detail that unfolding has to restore, taken as a tenth of the image's mean power."""
    first_set = problem.backprojection[:, 0]
    return 1 / max(0.1 * _inner(first_set, first_set) / max(np.count_nonzero(first_set), 1), 1.0)


def _inner(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.vdot(left, right).real)
