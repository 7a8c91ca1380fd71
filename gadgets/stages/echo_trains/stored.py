"""Reads the echoes of an EPI from its stored trajectory, which outranks the counters and the flags."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gadgets.mrd.header import EncodingSpace, Limit, Space
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.scan.journal import Journal
from gadgets.scan.stored_trajectories import EDGE, has_trajectory, trajectory_scale
from recon_core import InputError

_LEVEL = 0.002  # Of its length: how far the middle of an echo may stray in ky. Blips may reach into its ends.
_FEWEST_SAMPLES = 16
_ON_LINE = 0.2  # Lines.
_SAME_STEP = 0.04
_NEAR_EDGE = 0.4  # A first shot reaches the edge of k-space in ky. The blade of a PROPELLER does not.


def echoes_of(readout: Acquisition) -> list[Acquisition]:
    """A readout that holds a whole train is cut into its echoes. Empty unless all of them are lines along kx."""
    if not has_trajectory(readout) or readout.trajectory is None or not np.isfinite(readout.trajectory).all():
        return []
    places, head = _kept(readout), readout.head
    if len(readout.trajectory) != readout.data.shape[1] or len(places) < _FEWEST_SAMPLES:
        return []
    if _is_line(places):
        return [readout]
    count = np.count_nonzero(np.diff(places[:, 0] > (places[:, 0].min() + places[:, 0].max()) / 2))
    if count < 2 or len(places) % count or not all(map(_is_line, parts := np.split(places, count))):
        return []
    samples = np.split(readout.data[:, head.discard_pre : head.discard_pre + len(places)], count, axis=1)
    inner = head._replace(discard_pre=0, discard_post=0, flags=head.flags & ~Flag.LAST_IN_SLICE)
    heads = [*[inner] * (count - 1), inner._replace(flags=head.flags)]
    return [Acquisition(*echo, readout.purpose) for echo in zip(heads, samples, parts, strict=True)]


def course(echo: Acquisition) -> tuple[float, bool]:
    """Its ky in the stored unit, and whether it runs backwards."""
    places = _kept(echo)
    return float(places[len(places) // 2, 1]), bool(places[-1, 0] < places[0, 0])


@dataclass(frozen=True)
class StoredTrajectory:
    """kx times `scale` is in cycles per pixel, and an echo is line `ky / step + origin` of `space`."""

    space: EncodingSpace
    scale: float
    step: float
    origin: float

    @classmethod
    def of(cls, train: Sequence[Acquisition], space: EncodingSpace, journal: Journal) -> "StoredTrajectory | None":
        """From the echoes of the first shot. None if they do not lie on the lines of the header's grid."""
        scale = trajectory_scale(np.concatenate([_kept(echo) for echo in train]), space, journal)
        ky, height = np.array([course(echo)[0] for echo in train]), space.encoded.matrix[1]
        jumps = np.diff(ky) * scale[1] * height
        if np.abs(ky).max() * scale[1] < _NEAR_EDGE or not np.rint(jumps).all():
            return None
        stretch = jumps.sum() / np.rint(jumps).sum()  # As when the first and last line are stored as -0.5 and 0.5.
        step = stretch / (scale[1] * height)
        origin = height // 2 - ((ky[0] / step + 0.25) % 1 - 0.25)
        numbers = ky / step + origin
        if abs(stretch - 1) > _SAME_STEP or np.abs(numbers - np.rint(numbers)).max() > _ON_LINE:
            return None

        counted = np.unique([echo.head.kspace_encode_step_1 for echo in train] - np.rint(numbers))
        if len(counted) == 1 and abs(counted[0] + height // 2 - space.stated_range(1).center) <= 1:
            origin += counted[0]
        else:
            journal.repair("The line counters contradict the stored trajectory; the lines were placed by the latter.")
            origin += max(0, -round(numbers.min()))
            space = replace(space, limits={**space.limits, "kspace_encode_step_1": Limit(0, height - 1, height // 2)})
        depth, tall, wide = space.encoded.field_of_view
        if abs(stretch - 1) > 1e-3:
            space = replace(space, encoded=Space(space.encoded.matrix, (depth, tall / stretch, wide)))
        return cls(space, float(scale[0]), step, origin)

    def placed(self, readout: Acquisition) -> list[Acquisition]:
        """Its echoes, numbered and flagged, each with (sample, [kx]) in cycles per pixel."""
        if not has_trajectory(readout):
            if not readout.head.flags & (Flag.CALIBRATION | Flag.PHASE_CORRECTION):
                raise InputError("Only some of the readouts store a trajectory. Store (kx, ky) with each of them.")
            return [replace(readout, trajectory=None)] if readout.head.flags & Flag.CALIBRATION else []
        if not (echoes := echoes_of(readout)):
            raise _off_grid(readout)
        return [self._placed(echo) for echo in echoes]

    def _placed(self, echo: Acquisition) -> Acquisition:
        assert echo.trajectory is not None
        (ky, backwards), head = course(echo), echo.head
        head = head._replace(flags=head.flags & ~Flag.REVERSE | Flag.REVERSE * backwards)
        if not head.flags & Flag.PHASE_CORRECTION:
            number = ky / self.step + self.origin
            if not (-0.5 < number < 65535 and abs(number - round(number)) < 2 * _ON_LINE):
                raise _off_grid(echo)
            head = head._replace(kspace_encode_step_1=round(number))
        return Acquisition(head, echo.data, echo.trajectory[:, :1] * self.scale, echo.purpose)


class KxAlone:
    """Reads a trajectory of one dimension, which gives the ramps and leaves ky to the counters."""

    def __init__(self) -> None:
        self.scale = 0.0

    def placed(self, readout: Acquisition) -> Acquisition:
        """A single column that does not cross zero holds the times of the samples, and is dropped."""
        kx, head = readout.trajectory, readout.head
        usable = kx is not None and kx.shape == (readout.data.shape[1], 1) and np.isfinite(kx).all()
        if kx is None or not (usable and kx.min() < 0 < kx.max()):
            return replace(readout, trajectory=None)
        reach = float(np.abs(kx).max())
        self.scale = self.scale or (1.0 if _NEAR_EDGE < reach <= EDGE else 0.5 / reach)
        if kx[-1, 0] < kx[0, 0]:
            head = head._replace(flags=head.flags | Flag.REVERSE)
        elif head.flags & Flag.REVERSE:  # The forward sweep is stored with every echo.
            kx = kx[::-1]
        return Acquisition(head, readout.data, kx * self.scale, readout.purpose)


def _off_grid(readout: Acquisition) -> InputError:
    return InputError(
        f"The first shot is an EPI on the header's grid, but the stored trajectory of readout "
        f"{readout.head.scan_counter} is not a line of that grid. Check the trajectory and the header's matrix."
    )


def _kept(readout: Acquisition) -> np.ndarray:
    assert readout.trajectory is not None
    return readout.trajectory[
        readout.head.discard_pre : max(len(readout.trajectory) - readout.head.discard_post, 0), :2
    ]


def _is_line(places: np.ndarray) -> bool:
    if len(places) < _FEWEST_SAMPLES:
        return False
    length, middle = float(places[-1, 0]) - float(places[0, 0]), places[len(places) // 4 : -len(places) // 4, 1]
    onward = np.diff(places[:, 0]).astype(float) * length >= -_LEVEL * length**2
    return bool(onward.all() and np.ptp(middle) < _LEVEL * abs(length))
