"""Gathers the lines of each EPI image, shot by shot. Every decision follows from their order, never their timing."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag, Purpose
from gadgets.mrd.purposes import purpose_of

Key = tuple[int, ...]  # `image_of`, and then whether it is a reference scan.

MOST_HELD_BYTES = 256 << 20
_MOST_PHASE_LINES = 256
_FEWEST_REFERENCE_LINES = 10


def image_of(head: AcquisitionHeader) -> Key:
    return head.slice, head.repetition, head.contrast, head.phase, head.set, head.average, head.kspace_encode_step_2


@dataclass
class Shot:
    """The echoes of one excitation, and the phase-correction lines before them."""

    phase_lines: list[Acquisition]
    lines: list[Acquisition] = field(default_factory=list)

    def goes_on_with(self, head: AcquisitionHeader) -> bool:
        """A train runs one way along ky. Siemens counts the two directions in `segment`, and others the shots."""
        first, last = (self.lines[at].head.kspace_encode_step_1 for at in (0, -1))
        step = head.kspace_encode_step_1 - last
        if not step or step * (last - first) < 0:
            return False
        alike = (
            line.head.segment for line in reversed(self.lines) if not (line.head.flags ^ head.flags) & Flag.REVERSE
        )
        segments = list(islice(alike, 2))
        return len(segments) < 2 or segments[0] != segments[1] or segments[0] == head.segment

    @property
    def numbers(self) -> list[int]:
        return [line.head.kspace_encode_step_1 for line in self.lines]


@dataclass
class Plane:
    """The shots of one image, or of one partition of a volume."""

    reference: bool
    shots: list[Shot] = field(default_factory=list)
    bytes: int = 0

    @property
    def lines(self) -> list[Acquisition]:
        return [line for shot in self.shots for line in shot.lines]

    @property
    def numbers(self) -> np.ndarray:
        return np.array([number for shot in self.shots for number in shot.numbers])

    @property
    def runs_backwards(self) -> np.ndarray:
        return np.array([bool(line.head.flags & Flag.REVERSE) for line in self.lines])


class Planes:
    """The open planes of one encoding space."""

    def __init__(self, space: EncodingSpace) -> None:
        self.limit, self.step = space.stated_range(1), space.acceleration[1]
        self.open: dict[Key, Plane] = {}
        self.phase_lines: dict[tuple[int, int], list[Acquisition]] = defaultdict(list)
        self.current: Key | None = None
        self.usual = 0  # The lines of an image, once one has been overtaken without seeming whole.
        self.held_bytes = 0

    def add_phase_line(self, line: Acquisition) -> Iterator[Plane]:
        waiting = self.phase_lines[line.head.slice, line.head.contrast]
        waiting.append(line)
        del waiting[:-_MOST_PHASE_LINES]
        yield from self._if_whole(self.current, paused=True)
        self.current = None

    def add(self, line: Acquisition) -> Iterator[Plane]:
        head, image = line.head, image_of(line.head)
        phase_lines = self.phase_lines.pop((head.slice, head.contrast), [])
        key = (*image, False)
        goes_on = not phase_lines and key in self.open and self.open[key].shots[-1].goes_on_with(head)
        if purpose_of(line) is Purpose.CALIBRATION and not goes_on:
            key = (*image, True)
            goes_on = not phase_lines and key in self.open and self.open[key].shots[-1].goes_on_with(head)
        if key != self.current:
            yield from self._if_whole(self.current, paused=True)
            yield from self._overtaken(key)
        self.current = key
        plane = self.open.setdefault(key, Plane(reference=bool(key[-1])))
        if not goes_on:
            plane.shots.append(Shot(phase_lines))
        plane.shots[-1].lines.append(line)
        plane.bytes += line.data.nbytes
        self.held_bytes += line.data.nbytes
        if head.flags & Flag.LAST_IN_SLICE or self._near_limit(head.kspace_encode_step_1):
            yield from self._if_whole(key, paused=bool(head.flags & Flag.LAST_IN_SLICE))
        while self.held_bytes > MOST_HELD_BYTES:
            yield self._release(next(iter(self.open)))

    def close(self) -> Iterator[Plane]:
        yield from map(self._release, list(self.open))

    def _overtaken(self, new: Key) -> Iterator[Plane]:
        """Imaging ends the reference scan, and a repetition ends the one before it."""
        for key, plane in list(self.open.items()) if not new[-1] else ():
            if plane.reference or (key[0] == new[0] and key[1] != new[1]):
                self.usual = self.usual if plane.reference else len(plane.numbers)
                yield self._release(key)

    def _if_whole(self, key: Key | None, paused: bool) -> Iterator[Plane]:
        """`paused` says that its train has ended."""
        if key is None or (plane := self.open.get(key)) is None:
            return
        numbers = np.unique(plane.numbers)
        gap, (low, high) = np.diff(numbers).max(initial=1), numbers[[0, -1]]
        if plane.reference:
            whole = paused and gap == 1 and len(numbers) >= _FEWEST_REFERENCE_LINES and plane.runs_backwards.any()
        else:
            ends = [low < self.limit.minimum + self.step, high > self.limit.maximum - self.step]
            flagged = plane.shots[-1].lines[-1].head.flags & Flag.LAST_IN_SLICE
            spread = all(ends) or (flagged and low + self.step < self.limit.center < high - self.step)
            whole = (gap <= self.step and spread) or (paused and 0 < self.usual <= len(numbers))
        if whole:
            yield self._release(key)

    def _near_limit(self, number: int) -> bool:
        return min(number - self.limit.minimum, self.limit.maximum - number) < self.step

    def _release(self, key: Key) -> Plane:
        self.held_bytes -= self.open[key].bytes
        return self.open.pop(key)
