"""Compressed-sensing SENSE with nothing to tune.

Accelerated proximal gradient steps (FISTA; Beck and Teboulle, 2009), with the denoiser of `steered_haar` in place of
the prox. Its strength starts near the level of the signal, which fills the gaps in k-space quickly, and falls
geometrically to about the noise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from recon_core.problem import Problem
from recon_core.solver import Stopping
from recon_core.steered_haar import denoise, smooth_phase
from recon_core.vectors import combine, norm_and_distance

STOPPING = Stopping(iterations=30)

_FIRST_STRENGTH = 0.6
_FALLING_SHARE = 0.85
_MEASURING_SHARE = 0.7
_MOMENTUM_DELAY = 3
_UPDATE_INTERVAL = 5


@dataclass(frozen=True)
class Parameters:
    """There is nothing to set but the shared `weight` and `iterations`."""


def iterate(problem: Problem, parameters: Parameters, weight: float, iterations: int) -> Iterator[np.ndarray]:
    backprojection = problem.backprojection
    first = _FIRST_STRENGTH * norm_and_distance(backprojection, backprojection)[0] / np.sqrt(backprojection[:, 0].size)
    image, ahead = backprojection, backprojection.copy()
    for index in range(iterations):
        stepped = problem.encoding.normal(ahead)
        combine(stepped, (1, ahead), (-1, stepped), (1, backprojection))
        if index % _UPDATE_INTERVAL == 0:
            phase = smooth_phase(stepped)
            if index < _MEASURING_SHARE * iterations:
                final = max(weight * _final_strength(image, problem.sampled_fraction), 1e-6)
        to_fall = max(1 - index / (_FALLING_SHARE * iterations), 0)
        denoise(stepped, phase, final * max(first / final, 1) ** to_fall, out=ahead)
        momentum = index / (index + _MOMENTUM_DELAY)
        image, ahead = ahead, combine(stepped, (1 + momentum, ahead), (-momentum, image))
        yield image


def _final_strength(image: np.ndarray, sampled_fraction: float) -> float:
    """The strength, in units of the noise, that gives the least error against a known truth.

    It is higher the more noise the sampling lets in, and lower the more of the image has detail above the noise. The
    mean energy of several contrasts scatters less than that of one, so a lower strength clears their noise.
    """
    corner, right, below = image[:, 0, :-1:4, :-1], image[:, 0, :-1:4, 1:], image[:, 0, 1::4, :-1]
    energy = (np.abs(right - corner) ** 2 + np.abs(below - corner) ** 2).mean(axis=0) / 4
    detailed = float((energy / (energy + 1)).mean()) if energy.size else 0.0
    return 1.72 * sampled_fraction**0.25 * math.exp(-1.15 * detailed) * len(image) ** -0.125
