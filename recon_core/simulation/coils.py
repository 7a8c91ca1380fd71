"""Sensitivities of an array of wire loops, as short Fourier series.

Multiplying by a Fourier series only shifts and adds copies of k-space, so a phantom seen through these coils is still
analytic (Guerquin-Kern et al., IEEE Trans Med Imaging 31:626, 2012).
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from recon_core.errors import InputError

_ARRAY_RADIUS = 0.72  # Of the field of view: just beyond its corners.
_BANDWIDTH = {2: 1.6, 3: 1.25}  # Highest frequency of the series, in cycles per field of view, by dimension.


def coil_maps(coils: int, shape: Sequence[int]) -> np.ndarray:
    """Smooth complex64 (coil, [z,] y, x) maps whose root sum of squares is 1. A single coil is uniform."""
    maps = sensitivities(coils, shape)
    return maps / np.linalg.norm(maps, axis=0)


def sensitivities(coils: int, shape: Sequence[int]) -> np.ndarray:
    """The series on a grid. Its root sum of squares is within a few per cent of 1 where a phantom lies."""
    frequencies, weights = coil_series(coils, len(shape))
    steps = np.unique(frequencies)
    maps = np.zeros((coils, *[len(steps)] * len(shape)), np.complex64)
    maps[(slice(None), *np.searchsorted(steps, frequencies).T)] = weights
    for size in shape:
        waves = np.exp(2j * np.pi * np.outer(steps, np.arange(size) - size // 2) / size)
        maps = np.tensordot(maps, waves.astype(np.complex64), (1, 0))
    return maps


@lru_cache(maxsize=8)
def coil_series(coils: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies (term, dimension), multiples of half a cycle per field of view, and weights (coil, term)."""
    if coils < 1:
        raise InputError(f"coils = {coils}: there must be at least one.")
    if coils == 1:
        return np.zeros((1, dimensions)), np.ones((1, 1), np.complex64)
    frequencies = _lattice(np.arange(-3, 4) / 2, dimensions)
    frequencies = frequencies[np.linalg.norm(frequencies, axis=1) <= _BANDWIDTH[dimensions]]
    points = _lattice(np.linspace(-0.5, 0.5, 25 if dimensions == 2 else 11), dimensions)
    fields = np.stack([_loop_field(points, *place) for place in _places(coils, dimensions)], axis=1)
    fields /= np.linalg.norm(fields, axis=1, keepdims=True)

    importance = np.where(np.linalg.norm(points, axis=1, keepdims=True) <= 0.5, 1.0, 0.2)
    waves = importance * np.exp(2j * np.pi * points @ frequencies.T)
    gram = waves.conj().T @ waves + 1e-5 * len(points) * np.eye(len(frequencies))
    return frequencies, np.linalg.solve(gram, waves.conj().T @ (importance * fields)).T.astype(np.complex64)


def _lattice(steps: np.ndarray, dimensions: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[steps] * dimensions, indexing="ij"), axis=-1).reshape(-1, dimensions)


def _places(coils: int, dimensions: int) -> list[tuple[float, float, float]]:
    """Azimuth, height and radius of each loop, on a cylinder along z. Around a volume they form two staggered rings."""
    heights = [0.0] * coils if dimensions == 2 else [0.25 * (-1) ** coil for coil in range(coils)]
    radius = float(np.clip(2.4 / coils, 0.15, 0.4))
    return [(0.3 + 2 * np.pi * coil / coils, height, radius) for coil, height in enumerate(heights)]


def _loop_field(points: np.ndarray, azimuth: float, height: float, radius: float) -> np.ndarray:
    """Bx - i By of a loop that faces the axis, by the law of Biot and Savart, with a phase for its cable."""
    xyz = np.pad(points[:, ::-1], ((0, 0), (0, 3 - points.shape[1])))
    outward, up = np.array([np.cos(azimuth), np.sin(azimuth), 0]), np.array([0, 0, 1])
    across = np.cross(up, outward)
    turn = np.linspace(0, 2 * np.pi, 24, endpoint=False)[:, None]
    wire = _ARRAY_RADIUS * outward + height * up + radius * (np.cos(turn) * across + np.sin(turn) * up)
    reach = xyz[:, None] - wire
    current = np.cos(turn) * up - np.sin(turn) * across
    field = np.sum(np.cross(current, reach) / np.linalg.norm(reach, axis=-1, keepdims=True) ** 3, axis=1)
    return (field[:, 0] - 1j * field[:, 1]) * np.exp(2.4j * azimuth)
