"""The checked input of an off-grid reconstruction."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from recon_core.errors import InputError
from recon_core.inputs import finite
from recon_core.noncartesian.delays import correct_spokes

_EDGE = 0.65  # Beyond 0.5 by what a correction of gradient delays can add.


@dataclass(frozen=True)
class Shots:
    """Samples with their places.

    Attributes:
        samples: (contrast, coil, kz, shot, sample). A slice has one kz.
        trajectory: float32 (contrast, shot, sample, [kx, ky]).
        density: float32 (contrast, shot, sample): stored weights, with zero for a sample to leave out.
    """

    samples: np.ndarray
    trajectory: np.ndarray
    density: np.ndarray | None

    def used(self, contrast: int) -> np.ndarray:
        """bool (shot, sample)."""
        return np.ones(self.trajectory.shape[1:3], bool) if self.density is None else self.density[contrast] > 0

    def partitions(self) -> np.ndarray:
        """The kz that were acquired."""
        return np.flatnonzero([self.samples[:, :, z].any() for z in range(self.samples.shape[2])])

    def peak(self) -> float:
        return float(np.abs(self.samples[:, :, self.samples.shape[2] // 2]).max())

    def mixed(self, matrix: np.ndarray) -> "Shots":
        """In the coils given by `matrix`, (new coil, coil)."""
        flat = self.samples.reshape(*self.samples.shape[:2], -1)
        mixed = (matrix.astype(np.result_type(flat, np.complex64)) @ flat).astype(np.complex64, copy=False)
        return replace(self, samples=mixed.reshape(*mixed.shape[:2], *self.samples.shape[2:]))

    def without_delays(self) -> "Shots":
        samples, trajectory, _ = zip(*map(correct_spokes, self.samples, self.trajectory), strict=True)
        return replace(self, samples=np.stack(samples), trajectory=np.stack(trajectory))

    def on_grid(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray] | None:
        """K-space (contrast, coil, [kz,] ky, kx) and its counts of averages, if every sample is a point of the grid."""
        size = np.array(shape[-2:])
        places = self.trajectory[..., ::-1] * size
        used = np.stack([self.used(contrast) for contrast in range(len(places))])
        if np.abs(places - np.rint(places))[used].max() > 1e-3:
            return None
        kspace = np.zeros((*self.samples.shape[:3], *size), np.complex64)
        counts = np.zeros((len(kspace), 1, *size), np.float32)
        for contrast, own in enumerate(used):
            y, x = ((np.rint(places[contrast, own]).astype(int) + size // 2) % size).T
            np.add.at(kspace[contrast], (..., y, x), self.samples[contrast][..., own])  # type: ignore[arg-type]
            np.add.at(counts[contrast, 0], (y, x), 1)
        acquired = np.isin(np.arange(kspace.shape[2]), self.partitions())
        kspace /= np.maximum(counts[:, None], 1)
        return kspace.reshape(*kspace.shape[:2], *shape), (counts * acquired[:, None, None]).reshape(-1, *shape)


def checked_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if np.ndim(shape) == 1 else ()
    if len(sizes) not in (2, 3) or not all(isinstance(size, Integral) for size in sizes) or min(sizes[-2:]) < 8:
        raise InputError(f"shape = {shape!r}: it must be ([z,] y, x), with y and x whole numbers of 8 or more.")
    return tuple(map(int, sizes))


def checked_shots(samples: Any, trajectory: Any, shape: tuple[int, ...], density: Any = None) -> Shots:
    """Bring the arguments of `reconstruct_noncartesian` to one layout, or say what is wrong with them."""
    samples, trajectory = finite("samples", samples), finite("trajectory", trajectory)
    if not len(shape) <= samples.ndim <= len(shape) + 2 or samples.shape[-len(shape) : -2] != shape[:-2]:
        layout = f"([[contrast,] coil,] {f'{shape[0]} kz, ' if len(shape) == 3 else ''}shot, sample)"
        raise InputError(f"samples has the shape {samples.shape}: for an image of {shape} it must be {layout}.")
    samples = samples[(None,) * (len(shape) + 2 - samples.ndim)]
    samples = samples[:, :, None] if len(shape) == 2 else samples
    layout_of_points = (len(samples), *samples.shape[3:])
    if not samples.any():
        raise InputError("samples is all zero.")

    expected = (*layout_of_points, 2)
    if trajectory.dtype.kind == "c" or trajectory.shape not in (expected, expected[1:], (1, *expected[1:])):
        raise InputError(
            f"trajectory has the shape {trajectory.shape}: it must be real and ([contrast,] shot, sample, [kx, ky]), "
            f"which for these samples is {expected[1:]}."
        )
    if not 0 < (reach := np.abs(trajectory).max()) <= _EDGE:
        raise InputError(
            f"trajectory reaches {reach:.3g}: it must be in cycles per pixel, within ±0.5. "
            "Divide radians by 2π, and matrix units by the matrix size."
        )
    trajectory = np.broadcast_to(trajectory.astype(np.float32), expected)
    shots = Shots(samples, trajectory, None if density is None else _checked_density(density, trajectory, shape))
    _check_coverage(shots, shape)
    return shots


def _checked_density(density: Any, trajectory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    density, layout = finite("density", density), trajectory.shape[:3]
    if density.shape not in (layout, layout[1:], (1, *layout[1:]), layout[2:]):
        raise InputError(f"density has the shape {density.shape}: it must have a weight for each sample, {layout[1:]}.")
    density = np.broadcast_to(density, layout)
    if density.dtype.kind == "c" or density.min() < 0 or not density.any(axis=(1, 2)).all():
        raise InputError("density must be real and not negative, and cannot be zero everywhere.")
    density = (density / density.max()).astype(np.float32)
    # A plain ramp is zero at the centre. That is no reason to lose the mean of the image.
    central = np.linalg.norm(trajectory * shape[:-3:-1], axis=-1) < 0.25
    return np.where(central & (density == 0), density[density > 0].min() / 4, density)


def _check_coverage(shots: Shots, shape: tuple[int, ...]) -> None:
    for contrast, places in enumerate(shots.trajectory):
        nearest = np.linalg.norm(places[shots.used(contrast)] * shape[:-3:-1], axis=-1).min()
        if nearest > 3:
            raise InputError(
                f"The trajectory comes no closer than {nearest:.3g} steps to the centre of k-space. "
                "Its origin must be that centre."
            )
    partitions = shots.partitions()
    if np.diff(partitions).max(initial=1) > 1 or shots.samples.shape[2] // 2 not in partitions:
        raise InputError(
            f"The stack has {len(partitions)} of its {shots.samples.shape[2]} partitions, with gaps or without the "
            "central one. Stacks that are undersampled along kz are not supported."
        )
