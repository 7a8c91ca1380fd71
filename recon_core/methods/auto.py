"""Compressed-sensing SENSE with a weight that follows from the noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from recon_core.problem import Problem
from recon_core.solver import Stopping

STOPPING = Stopping(iterations=40)


@dataclass(frozen=True)
class Parameters:
    """There is nothing to set but the shared `weight` and `iterations`."""


def _denoise(image: np.ndarray, strength: float, level: int = 0) -> np.ndarray:
    if level == 3:
        return image
    step, noise = 2**level, 0.5 ** (level + 1)
    right = np.roll(image, -step, -1)
    halves = [(image + right) / 4, (image - right) / 4]
    bands = [half + sign * np.roll(half, -step, -2) for half in halves for sign in (1, -1)]
    bands[0] = _denoise(bands[0], strength, level + 1)
    for band in bands[1:]:
        size = np.abs(band) / noise
        local = np.sqrt(np.abs(ndimage.uniform_filter((size**2).sum(1).mean(0), 3, mode="wrap")))
        band *= np.maximum(1 - strength / np.sqrt(local + 0.3) / (size + 1e-9), 0)
    halves = [a + b + np.roll(a - b, step, -2) for a, b in (bands[:2], bands[2:])]
    return (halves[0] + halves[1] + np.roll(halves[0] - halves[1], step, -1)) / 4


def iterate(problem: Problem, parameters: Parameters, weight: float, iterations: int) -> Iterator[np.ndarray]:
    image = ahead = problem.backprojection
    for index in range(iterations):
        strength = weight * 0.3 * 30 ** max(0, 1 - index / (0.6 * iterations))
        previous, image = image, _denoise(ahead - problem.encoding.normal(ahead) + problem.backprojection, strength)
        yield image
        ahead = image + index / (index + 3) * (image - previous)
