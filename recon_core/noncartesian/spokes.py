"""The geometry of straight spokes through the centre, and how far they show the object to reach."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

_MOST_SPOKES = 96  # More add time but no accuracy.


@dataclass(frozen=True)
class Spokes:
    """Sample i of a spoke lies at `start + i * step`. Both are (spoke, [kx, ky])."""

    start: np.ndarray
    step: np.ndarray

    @classmethod
    def joining(cls, trajectory: np.ndarray) -> "Spokes":
        """The lines from the first to the last sample of each shot of (shot, sample, [kx, ky])."""
        start = trajectory[:, 0].astype(float)
        return cls(start, (trajectory[:, -1] - start) / (trajectory.shape[1] - 1))

    @property
    def centre(self) -> np.ndarray:
        """The fractional sample at which each passes closest to the centre of k-space."""
        return -np.sum(self.start * self.step, axis=1) / np.sum(self.step**2, axis=1)

    @property
    def direction(self) -> np.ndarray:
        return self.step / np.linalg.norm(self.step, axis=1, keepdims=True)

    def crossings(self, first: np.ndarray, second: np.ndarray, delay: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fractional samples at which pairs of spokes meet, once each is moved by `delay @ step`."""
        start = self.start + self.step @ delay
        gap, turn = start[second] - start[first], cross(self.step[first], self.step[second])
        return cross(gap, self.step[second]) / turn, cross(gap, self.step[first]) / turn


def find_spokes(trajectory: np.ndarray) -> Spokes | None:
    """The spokes, if every shot of (shot, sample, 2) is straight, evenly sampled and runs on past the centre."""
    length = trajectory.shape[1]
    if length < 16:
        return None
    spokes = Spokes.joining(trajectory)
    start, step = spokes.start, spokes.step
    spacing = np.linalg.norm(step, axis=1)
    straying = np.linalg.norm(start[:, None] + np.arange(length)[:, None] * step[:, None] - trajectory, axis=-1)
    if not (straying.max(axis=1) < 0.1 * spacing).all():
        return None
    misses = np.abs(cross(start, step)) / spacing**2
    return spokes if misses.max() < 4 and spokes.centre.min() >= 4 and spokes.centre.max() <= length - 5 else None


def object_reach(samples: np.ndarray, trajectory: np.ndarray) -> tuple[float, float] | None:
    """How many pixels the object extends from the centre along (y, x), or None if the shots are not spokes.

    The transform of a spoke is a projection, which bounds the object between two lines.

    Args:
        samples: (channel, shot, sample), with noise of deviation 1.
        trajectory: (shot, sample, [kx, ky]).
    """
    chosen = spread(len(trajectory))
    spokes = find_spokes(trajectory[chosen])
    if spokes is None or len(chosen) < 5:
        return None
    length = trajectory.shape[1]
    taper = np.exp(-0.5 * ((np.arange(length) - spokes.centre[:, None]) / (length / 12)) ** 2).astype(np.float32)
    projections = scipy.fft.fftshift(scipy.fft.ifft(samples[:, chosen] * taper, norm="ortho"), -1)
    power = np.sum(np.abs(projections) ** 2, axis=0)
    floor = np.mean(taper**2) * (len(samples) + 6 * np.sqrt(len(samples)) + 6)
    occupied = power > max(floor, 0.03**2 * power.max())
    place = (np.arange(length) - length // 2) / length
    low, high = np.where(occupied, place, 1).min(axis=1), np.where(occupied, place, -1).max(axis=1)

    axis = np.linspace(-0.5, 0.5, 129) / np.linalg.norm(spokes.step, axis=1).mean()
    pixels = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    along = pixels @ spokes.step.T
    inside = pixels[((along >= low) & (along <= high)).all(axis=1)]
    x, y = np.abs(inside).max(axis=0, initial=0)
    return float(y), float(x)


def widest_gap(trajectory: np.ndarray) -> float | None:
    """The largest angle between neighbouring spokes, or None if the shots are not spokes."""
    if find_spokes(trajectory[spread(len(trajectory))]) is None:
        return None
    angles = np.sort(np.angle(Spokes.joining(trajectory).step @ [1, 1j]) % np.pi)
    return float(np.diff(angles, append=angles[0] + np.pi).max())


def cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


def spread(count: int, most: int = _MOST_SPOKES) -> np.ndarray:
    """At most `most` indices. They are drawn, since a stride could fall in step with the order of the angles."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])
