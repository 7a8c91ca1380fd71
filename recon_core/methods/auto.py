"""Compressed-sensing SENSE with nothing to tune.

Accelerated proximal gradient steps (FISTA; Beck and Teboulle, 2009), with the denoiser of `steered_haar` in place of
the prox. Its strength starts near the level of the signal, which fills the gaps in k-space quickly, and falls
geometrically to a fixed multiple of the noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from recon_core.problem import Problem
from recon_core.solver import Stopping
from recon_core.steered_haar import denoise, smooth_phase
from recon_core.vectors import combine, norm_and_distance

STOPPING = Stopping(iterations=30)

_FINAL_STRENGTH = 0.5
_FIRST_STRENGTH = 0.7
_FALLING_SHARE = 0.85
_PHASE_INTERVAL = 5


@dataclass(frozen=True)
class Parameters:
    """There is nothing to set but the shared `weight` and `iterations`."""


def iterate(problem: Problem, parameters: Parameters, weight: float, iterations: int) -> Iterator[np.ndarray]:
    backprojection = problem.backprojection
    image, ahead = backprojection, backprojection.copy()
    for index, strength in enumerate(_strengths(problem, weight, iterations)):
        stepped = problem.encoding.normal(ahead)
        combine(stepped, (1, ahead), (-1, stepped), (1, backprojection))
        if index % _PHASE_INTERVAL == 0:
            phase = smooth_phase(stepped)
        denoise(stepped, phase, strength, out=ahead)
        momentum = index / (index + 4)
        image, ahead = ahead, combine(stepped, (1 + momentum, ahead), (-momentum, image))
        yield image


def _strengths(problem: Problem, weight: float, iterations: int) -> np.ndarray:
    """The strength of the denoiser at each iteration, in units of the noise."""
    backprojection = problem.backprojection
    signal = norm_and_distance(backprojection, backprojection)[0] / np.sqrt(backprojection[:, 0].size)
    final = max(weight * _FINAL_STRENGTH, 1e-6)
    first = max(_FIRST_STRENGTH * signal, final)
    return final * (first / final) ** np.maximum(1 - np.arange(iterations) / (_FALLING_SHARE * iterations), 0)
