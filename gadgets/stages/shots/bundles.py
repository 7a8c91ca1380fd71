"""One off-grid readout, checked and trimmed, and the shots of one slice or stack while they arrive."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gadgets.mrd.header import EncodingSpace, Limit
from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag
from gadgets.scan.stored_trajectories import has_trajectory
from gadgets.stages.shots.routing import not_finite
from recon_core import InputError

Series = dict[tuple[int, int], list["Shot"]]  # By (contrast, partition).

_THREE_DIMENSIONAL = (
    "The third column of the trajectory changes along a readout and is not a weight, so this is a 3D trajectory, such "
    "as 3D radial or cones. Only 2D trajectories and stacks of them are supported."
)


@dataclass(frozen=True, slots=True)
class Shot:
    """`data` is (coil, sample). `places` is (sample, [kx, ky]) and `weights` is (sample,), both as stored."""

    head: AcquisitionHeader
    data: np.ndarray
    places: np.ndarray | None
    weights: np.ndarray | None = None
    kz: float | None = None


def read_shot(readout: Acquisition) -> Shot:
    """Columns after kx and ky are kz, which is the same all along a shot of a stack, and then weights."""
    head, stored, length = readout.head, readout.trajectory, readout.data.shape[1]
    if stored is not None and stored.size and len(stored) != length:
        raise InputError(
            f"Readout {head.scan_counter} has {length} samples, but its trajectory has {len(stored)} points. "
            "It needs one point for each sample."
        )
    kept = slice(head.discard_pre, length - head.discard_post)
    if kept.start >= kept.stop:
        raise InputError(
            f"A readout of {length} samples has discard_pre = {head.discard_pre} and discard_post = "
            f"{head.discard_post}, which leaves none."
        )
    # Copies, since a view would keep alive the whole block of the file that it was read in.
    data = np.array(readout.data[:, kept], np.complex64)
    if stored is None or not has_trajectory(readout):
        return Shot(head, data, None)
    stored = np.array(stored[kept], np.float32)
    if not np.isfinite(stored).all():
        raise not_finite(readout)
    if stored.shape[1] > 4:
        raise InputError(f"trajectory_dimensions = {stored.shape[1]}: the columns must be kx, ky, [kz,] [weight].")
    columns = list(stored.T[2:])
    kz = float(columns.pop(0)[0]) if columns and np.ptp(columns[0]) == 0 else None
    if len(columns) == 2 or (columns and _leaves_the_plane(stored)):
        raise InputError(_THREE_DIMENSIONAL)
    return Shot(head, data, stored[:, :2], np.maximum(columns[0], 0) if columns else None, kz)


def check_planar(shots: list[Shot]) -> None:
    """What passed for weights is kz, if only with it the shots all reach equally far: as over half a sphere."""
    points = [(shot.places, shot.weights) for shot in shots if shot.places is not None and shot.weights is not None]
    if len(points) > 2:
        planar = np.array([np.linalg.norm(places, axis=1).max() for places, _ in points])
        spatial = np.array([np.hypot(np.linalg.norm(places, axis=1), third).max() for places, third in points])
        if planar.std() > 0.05 * planar.mean() and spatial.std() < 0.3 * planar.std():
            raise InputError(_THREE_DIMENSIONAL)


def _leaves_the_plane(stored: np.ndarray) -> bool:
    """Whether a third column is kz: it is plainly negative somewhere, or runs straight through the centre."""
    if stored[:, 2].min() < -0.02 * stored[:, 2].max():
        return True
    steps = np.diff(stored[:, 2])
    across_centre = stored[0, :2] @ stored[-1, :2] < 0
    return bool(across_centre and len(steps) > 2 and np.ptp(steps) < 1e-2 * np.abs(steps).max())


def partitions_of(space: EncodingSpace) -> Limit:
    """The partitions that the header promises, with the one at kz = 0."""
    depth = space.encoded.matrix[0]
    limit = space.limits.get("kspace_encode_step_2")
    if limit is None or limit.minimum == limit.maximum:
        return Limit(0, depth - 1, depth // 2)
    if limit.minimum < limit.center <= limit.maximum:
        return limit
    return Limit(limit.minimum, limit.maximum, (limit.minimum + limit.maximum + 1) // 2)


class Bundle:
    """The shots of one encoding space, slice, phase, set and repetition."""

    def __init__(self, space: EncodingSpace) -> None:
        self.space = space
        self.series: Series = defaultdict(list)
        self.count = 0
        self.flagged = False
        partitions = partitions_of(space)
        self._series_promised = space.count("contrast") * (partitions.maximum - partitions.minimum + 1)
        self._lines = space.limits.get("kspace_encode_step_1", Limit())
        self.shots_promised = (self._lines.maximum - self._lines.minimum + 1) * space.count("average")

    def add(self, shot: Shot) -> None:
        own = self.series[shot.head.contrast, shot.head.kspace_encode_step_2]
        own.append(shot)
        self.count += 1
        limit = self.space.limits.get("average", Limit())
        self.flagged = bool(shot.head.flags & Flag.LAST_IN_SLICE) and shot.head.average >= limit.maximum
        if self.space.trajectory in ("radial", "goldenangle") and own[0].head.flags & Flag.LAST_IN_SLICE:
            # One spoke is no slice, so this converter flags them all. Only the limits can tell.
            self.flagged = self.flagged and self.seems_whole()

    def has(self, shots: int) -> bool:
        """Whether every contrast and partition has that many."""
        if self.count < shots * self._series_promised or len(self.series) < self._series_promised:
            return False
        return all(len(own) >= shots for own in self.series.values())

    def ended(self) -> bool:
        """Whether the last shot was flagged as such, and the header's limits promise no more."""
        if not self.flagged or not self.has(1) or self.space.leaves_averages_open:
            return False
        if len({len(own) for own in self.series.values()}) > 1 and self.space.trajectory != "other":
            return False
        for own in self.series.values():
            lines = np.unique(
                [shot.head.kspace_encode_step_1 for shot in own if shot.head.average == own[-1].head.average]
            )
            # Converters also flag the end of each segment, whose shots may be spread over all the lines.
            step = max(self.space.acceleration[1], 1)
            if len(own) < self.shots_promised // step - 1 and not (len(lines) > 1 and self._one_segment(lines)):
                return False
        return True

    def seems_whole(self) -> bool:
        """A weaker sign, for when the scan has moved on."""
        return self.shots_promised > self.space.count("average") and self.has(self.shots_promised)

    def take(self, shots: int | None = None) -> Series:
        """Remove the first `shots` of every contrast and partition, or all."""
        taken = {key: own[:shots] for key, own in self.series.items() if own}
        for key, own in taken.items():
            del self.series[key][: len(own)]
            self.count -= len(own)
        return taken

    def _one_segment(self, lines: np.ndarray) -> bool:
        """Whether a scan without segments has skipped lines all the way to its limit."""
        return self.space.count("segment") == 1 and self._lines.maximum - lines[-1] < np.diff(lines).max()
