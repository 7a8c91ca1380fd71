"""Compressed-sensing SENSE with nothing to tune.

Accelerated proximal gradient steps (FISTA; Beck and Teboulle, 2009), with the denoiser of `steered_haar` in place of
the prox. Its strength starts near the level of the signal, which fills the gaps in k-space quickly, and falls
geometrically to about the noise. The last step is a plain gradient step, which gives faint lesions back some of the
contrast that shrinkage took.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from recon_core.problem import Problem
from recon_core.solver import Stopping
from recon_core.steered_haar import denoise, smooth_phase
from recon_core.vectors import combine, norm_and_distance

_FIRST_STRENGTH = 0.6
_FALLING_SHARE = 0.85
_MEASURING_SHARE = 0.7
_MOMENTUM_DELAY = 3
_UPDATE_INTERVAL = 5
_LAST_STEP = 5


@dataclass(frozen=True)
class Parameters:
    """There is nothing to set but the shared `weight` and `iterations`."""


def _signal(problem: Problem) -> float:
    """The root mean square of the image, in units of the noise."""
    backprojection = problem.backprojection
    return norm_and_distance(backprojection, backprojection)[0] / math.sqrt(backprojection[:, 0].size)


def _enough_iterations(problem: Problem) -> int:
    """The further the strength has to fall, the more steps it takes."""
    return round(4 + 7.5 * math.log(min(max(_signal(problem), 8), 200)))


STOPPING = Stopping(_enough_iterations)


def iterate(problem: Problem, parameters: Parameters, weight: float, iterations: int) -> Iterator[np.ndarray]:
    backprojection, normal = problem.backprojection, problem.encoding.normal
    first = _FIRST_STRENGTH * _signal(problem)
    image, ahead, detail = backprojection, backprojection.copy(), 0.0
    for index in range(iterations - 1):
        stepped = normal(ahead)
        combine(stepped, (1, ahead), (-1, stepped), (1, backprojection))
        if index % _UPDATE_INTERVAL == 0:
            phase = smooth_phase(stepped)
            detail = _detailed_share(image) if index < _MEASURING_SHARE * iterations else detail
        final = max(weight * _final_strength(problem, detail), 1e-6)
        to_fall = max(1 - index / (_FALLING_SHARE * iterations), 0)
        denoise(stepped, phase, final * max(first / final, 1) ** to_fall, out=ahead)
        momentum = index / (index + _MOMENTUM_DELAY)
        image, ahead = ahead, combine(stepped, (1 + momentum, ahead), (-momentum, image))
        yield image

    # Where little of the image rises above the noise, the residual is nearly all noise, and the step is short.
    step = min(_LAST_STEP * detail, 1)
    yield combine(ahead, (1, image), (step, backprojection), (-step, normal(image)))


def _detailed_share(image: np.ndarray) -> float:
    """From 0 to 1, how much of the image has fine detail above the noise. Every fourth row is enough to tell."""
    corner, right, below = image[:, 0, :-1:4, :-1], image[:, 0, :-1:4, 1:], image[:, 0, 1::4, :-1]
    energy = (np.abs(right - corner) ** 2 + np.abs(below - corner) ** 2).mean(axis=0) / 4
    return float((energy / (energy + 1)).mean()) if energy.size else 0.0


def _final_strength(problem: Problem, detail: float) -> float:
    """The strength, in units of the noise, that gives the least error against a known truth.

    It is higher the more noise the sampling lets in, and lower the more detail there is to lose. The mean energy of
    several contrasts scatters less than that of one, so a lower strength clears their noise.
    """
    fraction, contrasts = problem.sampled_fraction, problem.encoding.image_shape[0]
    # Beyond a quarter of k-space, the task turns from filling gaps to removing noise.
    denoising = max(4 * min(fraction, 0.6), 1) ** max(0.7 - detail, 0)
    return 1.9 * fraction**0.25 * denoising * math.exp(-1.8 * detail) * contrasts**-0.125
