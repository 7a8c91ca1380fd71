"""Finds the slices of a sequence and the axes of their images, and outlines each readout along those axes."""

from dataclasses import dataclass, fields

import numpy as np

from gadgets.scan import refusals
from pipelines.pulseq.arrays import commonest, firsts, groups, in_order_of_appearance, joint
from pipelines.pulseq.playback import Playback
from recon_core import InputError

SAME_PLACE = 0.1  # 1/m. A step is at least ten times that, and the six digits of a file err by a tenth of it.

_MOST_ORIENTATIONS = 256
_MOST_PROBES, _FEWEST_PATHS = 3, 16
_FLAT = 1e-4  # The share of the variance that is left across a line or a plane.


@dataclass(frozen=True)
class Readouts:
    """Some readouts of a playback, each along the (read, phase, slice) of its own image. K-space is in 1/m.

    Attributes:
        index: Into the playback.
        slice: In ascending order of position, one orientation after another.
        orientation: The index of its axes. `position` is metres along the third of them.
        first, middle, last: (readout, 3).
        nearest: (readout, 3), the point closest to the centre of k-space, which it passes at `time`.
        echo_time: Seconds from the excitation to that point.
    """

    index: np.ndarray
    slice: np.ndarray
    orientation: np.ndarray
    position: np.ndarray
    first: np.ndarray
    middle: np.ndarray
    last: np.ndarray
    nearest: np.ndarray
    time: np.ndarray
    echo_time: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: np.ndarray) -> "Readouts":
        return Readouts(*(getattr(self, field.name)[chosen] for field in fields(self)))


def three_dimensional() -> InputError:
    return InputError(
        "Its readouts do not lie in parallel planes, as in 3D radial or cones. Only 2D trajectories and stacks of them "
        "are supported."
    )


def selected(playback: Playback, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit normal (readout, 3) of each excitation, or zeros, and the metres along it that its frequency selects."""
    gradient = playback.selection[playback.source[index]]
    strength = np.linalg.norm(gradient, axis=1)
    strength[strength < 1] = np.inf
    normal = gradient / strength[:, None]
    sign = _sign(normal)
    return normal * sign[:, None], sign * playback.pulses.frequency[playback.source[index]] / strength


def probes(playback: Playback, index: np.ndarray) -> np.ndarray:
    """Which readouts repeat a few paths beside those of the image: in a slice of their own, or across its lines."""
    curves, curve, (normal, position) = playback.curves, playback.curve[index], selected(playback, index)
    ends = [playback.origin[index] + points[curve] for points in (curves.first, curves.last)]
    path = joint(*ends[0].T, *ends[1].T, tolerance=SAME_PLACE)
    chord = (ends[1] - ends[0]) / (np.linalg.norm(ends[1] - ends[0], axis=1, keepdims=True) + 1e-30)
    own_slice = joint(*normal.T, position * 100, tolerance=1e-3)
    paths = np.bincount(own_slice[firsts(joint(own_slice, path))])
    found = (paths[own_slice] <= _MOST_PROBES) & (paths.max() >= _FEWEST_PATHS)
    direction = joint(*np.round(chord * _sign(chord)[:, None], 2).T)
    across = direction != commonest(direction[firsts(path)])
    return found | across & (len(np.unique(path[across])) <= _MOST_PROBES and len(np.unique(path)) >= _FEWEST_PATHS)


def outline(playback: Playback, index: np.ndarray) -> tuple[Readouts, np.ndarray, bool]:
    """The readouts, the axes (orientation, [read, phase, slice], 3), and whether the readouts are parallel lines."""
    source, curves, curve = playback.source[index], playback.curves, playback.curve[index]
    normal, position = selected(playback, index)
    bands = playback.pulses.bands[source][playback.steady[source] & normal.any(axis=1)]
    if bands.max(initial=1) > 1:
        raise refusals.simultaneous_multi_slice(f"its RF pulses excite {bands.max():.0f} slices at once")
    orientation = in_order_of_appearance(joint(*normal.T, tolerance=1e-3))
    if orientation.max() >= _MOST_ORIENTATIONS or (len(index) > 8 and np.bincount(orientation).max() < 4):
        raise three_dimensional()
    middles = playback.origin[index] + curves.middle[curve]
    found = [_axes(curves.spread[np.unique(curve[own])], middles[own], normal[own[0]]) for own in groups(orientation)]
    axes, parallel = np.array([each for each, _ in found]), all(lines for _, lines in found)
    nearest, time = _nearest(playback, index, axes[orientation, 0] if parallel else None)

    def turned(points: np.ndarray) -> np.ndarray:
        own = np.empty_like(points)
        for frame, members in zip(axes, groups(orientation), strict=True):
            own[members] = (playback.origin[index[members]] + points[members]) @ frame.T
        return own

    first, middle, last = (turned(points[curve]) for points in (curves.first, curves.middle, curves.last))
    number = joint(orientation, position * 1000, tolerance=0.01)
    position = position * np.sum(normal * axes[orientation, 2], axis=1)
    echo_time = time - playback.pulse_time[source]
    readouts = Readouts(index, number, orientation, position, first, middle, last, turned(nearest), time, echo_time)
    return readouts, axes, parallel


def _sign(vectors: np.ndarray) -> np.ndarray:
    """Of the largest component, or of the first among equals."""
    largest = (np.abs(vectors) * [1.002, 1.001, 1]).argmax(axis=-1)
    return np.where(np.take_along_axis(vectors, largest[..., None], -1)[..., 0] < 0, -1.0, 1.0)


def _unit(vector: np.ndarray) -> np.ndarray:
    """With its largest component positive, and without the rounding of the file in the others."""
    vector = np.where(np.abs(vector) < 1e-5 * np.abs(vector).max(), 0, vector)
    return vector * _sign(vector) / np.linalg.norm(vector)


def _axes(spreads: np.ndarray, middles: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, bool]:
    variances, directions = np.linalg.eigh(spreads.sum(axis=0))
    if variances[0] > _FLAT * variances[2] or not variances[2] > 0:
        raise three_dimensional()
    if parallel := bool(variances[1] <= _FLAT * variances[2]):
        read = _unit(directions[:, 2])
        through = normal if normal.any() and abs(normal @ read) < 0.01 else _slowest_axis(read, middles)
    else:
        through = _unit(directions[:, 0])
        read = np.eye(3)[int(abs(through[0]) > 0.71)]
        read = _unit(read - through * (read @ through))
    phase = _unit(np.cross(through, read))
    return np.array([read, phase, _unit(np.cross(read, phase))]), parallel


def _slowest_axis(read: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """The third axis of lines along `read`, where no slice gradient tells it."""
    across = middles - np.outer(middles @ read, read)
    across = across[firsts(joint(*across.T, tolerance=SAME_PLACE))]
    spare = np.eye(3)[2 - np.abs(read[::-1]).argmin()]
    if len(across) < 2:
        return spare
    variances, directions = np.linalg.eigh(np.cov(across.T))
    if variances[1] <= _FLAT * variances[2]:
        return np.cross(read, directions[:, 2])
    if np.count_nonzero(read) == 1:
        return spare
    # In an oblique volume, the shortest step between two lines runs along one of its axes.
    steps = across - across[np.linalg.norm(across, axis=1).argmin()]
    shortest = steps[np.argsort(np.linalg.norm(steps, axis=1))[1]]
    return max(_unit(shortest), _unit(np.cross(read, shortest)), key=lambda axis: abs(axis[2]))


def _nearest(playback: Playback, index: np.ndarray, read: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Where on its curve and when each readout comes closest to the centre. `read` is the direction of lines."""
    curves, origins = playback.curves, playback.origin[index]
    points, times = np.empty_like(origins), np.empty(len(index))
    for own in groups(playback.curve[index]):
        curve = int(playback.curve[index[own[0]]])
        path, clock = curves.path(curve), curves.times(curve)
        chord = path[-1] - path[0] if read is None else read[own[0]] * np.sign((path[-1] - path[0]) @ read[own[0]])
        along = path @ chord
        if (read is not None or curves.bend[curve] < SAME_PLACE) and along[-1] > along[0]:
            times[own] = np.interp(-origins[own] @ chord, np.maximum.accumulate(along), clock)
        else:
            distances = np.linalg.norm(origins[own[0]] + path, axis=1)
            times[own] = clock[distances.argmin()]
        points[own] = np.stack([np.interp(times[own], clock, axis) for axis in path.T], axis=1)
    return points, playback.start[index] + times
