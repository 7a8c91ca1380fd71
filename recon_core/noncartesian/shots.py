"""The checked input of an off-grid reconstruction, and what can be read from it before any solving."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from recon_core import noise
from recon_core.errors import InputError
from recon_core.inputs import finite
from recon_core.noncartesian.delays import correct_spokes
from recon_core.noncartesian.spokes import spread

_EDGE = 0.65  # Beyond 0.5 by what a correction of gradient delays can add.
_OUTER_SHARE, _MOST_OUTER, _FEWEST_QUIET = 0.1, 4096, 100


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

    def quiet_samples(self) -> np.ndarray:
        """(coil, sample) that hold noise and as little signal as can be found."""
        outer, beyond = self._outer_samples(), self._beyond_the_object()
        if beyond.shape[1] < _FEWEST_QUIET:
            return outer
        # Next to nothing out there means that the readouts were interpolated, or are free of noise.
        return beyond if 0.05 * noise.level(outer) < noise.level(beyond) < 0.9 * noise.level(outer) else outer

    def _beyond_the_object(self) -> np.ndarray:
        """Frequencies of an oversampled readout that no tissue has, short of where the receiver's filter sets in."""
        length = self.samples.shape[-1]
        frequency = np.abs(np.fft.fftfreq(length))
        band = (frequency > 0.3) & (frequency < 0.4)
        whole = np.flatnonzero(self.used(0).all(axis=1))
        whole = whole[spread(len(whole), _MOST_OUTER // max(band.sum(), 1) + 1)]
        window = np.hanning(length + 2)[1:-1]
        shots = self.samples[0, :, self.partitions()[0]][:, whole] * (window / np.linalg.norm(window))
        return np.fft.fft(shots)[..., band].reshape(len(shots), -1)

    def _outer_samples(self) -> np.ndarray:
        """(coil, sample) from the edge of k-space, where there is least signal."""
        partitions, chosen = self.partitions(), []
        edges = np.unique(partitions[[0, -1]])
        for contrast, (samples, places) in enumerate(zip(self.samples, self.trajectory, strict=True)):
            used = self.used(contrast)
            radius = np.where(used, np.linalg.norm(places, axis=-1), -1)
            count = min(math.ceil(_OUTER_SHARE * used.sum()), max(_MOST_OUTER // len(self.samples), 256))
            shot, sample = np.unravel_index(np.argsort(radius, axis=None, kind="stable")[-count:], radius.shape)
            chosen += [samples[:, z, shot, sample] for z in edges]
        return np.concatenate(chosen, axis=1).astype(np.complex128)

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
            np.add.at(kspace[contrast], (..., y, x), self.samples[contrast][..., own])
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
