"""One slice or volume while it is being acquired, and the evidence that it is complete."""

import math
from itertools import product

import numpy as np

from gadgets.batches import Reference
from gadgets.grid import stated_range
from gadgets.lines import Line, Lines, assemble, dense_width
from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag, Purpose

Key = tuple[int, int, int, int, int]  # (encoding space, slice, repetition, phase, set)

REFERENCE_LINES = 32  # Coil maps gain nothing from a wider block.
DENSE_LINES = 6  # A run this long at the centre is a calibration block, not chance.
_BELIEVABLE_REACH = 0.45  # Even partial Fourier under limits that ignore it goes about half way.


class Slab:
    """The lines of one encoding space, slice, phase, repetition and set, by contrast."""

    def __init__(self, space: EncodingSpace, first: Acquisition, calibrated: bool) -> None:
        self.space, self.head = space, first.head
        self.calibrated = calibrated  # An earlier frame of this slice was released, so it may need no reference.
        self.shape, self.field_of_view = first.data.shape, first.field_of_view
        self.ranges = stated_range(space, 0), stated_range(space, 1)
        self.imaging: dict[int, Lines] = {}
        self.calibration: dict[int, Lines] = {}
        self.shared: dict[int, set[Line]] = {}
        self.readouts = self.judged_at = 0
        self.quiet: int | None = None  # Imaging lines since the last reference line; None once that was sent on.

    def add(self, readout: Acquisition, purpose: Purpose) -> bool:
        """Returns whether the line took new memory."""
        head = readout.head
        group = self.calibration if purpose is Purpose.CALIBRATION else self.imaging
        lines = group.get(head.contrast)
        if lines is None:
            lines = group[head.contrast] = Lines((self.ranges[0].center, self.ranges[1].center), head)
        known = len(lines.counts)
        lines.add(readout)
        if purpose is Purpose.CALIBRATION_AND_IMAGING:
            self.shared.setdefault(head.contrast, set()).add((head.kspace_encode_step_2, head.kspace_encode_step_1))
        if purpose is not Purpose.IMAGING:
            self.quiet = 0
        self.readouts += purpose is not Purpose.CALIBRATION
        return len(lines.counts) > known

    @property
    def line_count(self) -> int:
        return sum(len(lines.counts) for group in (self.imaging, self.calibration) for lines in group.values())

    @property
    def separate(self) -> bool:
        """Whether the calibration lines are a scan of their own, by the header or by their numbers."""
        return self.space.calibration_mode in ("separate", "external") or any(
            self._numbered_apart(contrast) for contrast in self.calibration if contrast in self.imaging
        )

    def _numbered_apart(self, contrast: int) -> bool:
        """Whether they repeat imaging lines, or count from zero where partial Fourier has left no line to repeat."""
        own, imaging = self.calibration[contrast].counts.keys(), self.imaging[contrast].counts.keys()
        if (own & imaging) - self.shared.get(contrast, set()):
            return True
        last = max(y for _, y in own)
        return DENSE_LINES - 1 <= last < self.ranges[1].center and len(own) > last and all(y > last for _, y in imaging)

    def merge_embedded(self) -> None:
        """Embedded calibration lines are imaging data too."""
        if not self.separate:
            for contrast in self.calibration.keys() & self.imaging.keys():
                self.imaging[contrast].take(self.calibration[contrast], self.calibration[contrast].counts)

    def reference(self, final: bool) -> Reference | None:
        """The flagged calibration lines. Unless `final`, only if they form a block that seems finished."""
        separate = self.separate
        blocks = [self._block(contrast, separate) for contrast in sorted({*self.calibration, *self.shared})]
        if not blocks:
            return None
        indices = np.concatenate([block.indices() for block in blocks])
        low, high = indices.min(axis=0), indices.max(axis=0)
        size, centre = high - low + 1, (low + high + 1) // 2
        if not final:
            lopsided = not separate and np.abs(centre - blocks[0].centre).max() > 1
            filling = 1.0 if size[0] == 1 else 0.75  # A 3D block may be an ellipse.
            if lopsided or size[1] < DENSE_LINES or len(indices) < len(blocks) * size.prod() * filling:
                return None
        if size.max() > REFERENCE_LINES:
            peak = blocks[0].indices()[blocks[0].energies().argmax()]
            size = np.minimum(size, REFERENCE_LINES)
            centre = np.clip(peak, low + size // 2, high - (size - 1) // 2)
        data, counts = assemble(blocks, (centre[0], centre[1]), (size[0], size[1]))
        mask = np.broadcast_to(counts > 0, (len(data), *data.shape[2:]))
        if size[0] == 1:
            data, mask = data[:, :, 0], mask[:, 0]
        return Reference(data, mask, blocks[0].head, separate)

    def _block(self, contrast: int, separate: bool) -> Lines:
        own, imaging = self.calibration.get(contrast), self.imaging.get(contrast)
        source = own or self.imaging[contrast]
        block = Lines(source.centre, source.head)
        if own:
            block.take(own, own.counts)
        if imaging:
            block.take(imaging, sorted(self.shared.get(contrast, ())))
            if not separate:  # Some converters flag only the extra lines of the block.
                low, high = block.indices().min(axis=0), block.indices().max(axis=0)
                block.take(imaging, [line for line in imaging.counts if _inside(line, low, high)])
        return block

    def note_flag(self, head: AcquisitionHeader) -> None:
        """Weigh a last-in-slice flag. Converters also set it after each average, segment or partition."""
        lines = self.imaging.get(head.contrast)
        if lines is None or head.average < self._last_average(lines):
            return
        indices = self._indices(head.contrast)
        reach = self.reach(indices)
        if lines.false_flag == head.average:
            lines.ended = self._seems_whole(head.contrast) and self._filled(head.contrast, slack=1)
        else:
            step = np.gcd.reduce(indices[:, 1] - indices[0, 1])
            one_shot = len(set(indices[:, 0])) == 1 and step > self.space.acceleration[1]
            lines.ended = reach >= _BELIEVABLE_REACH and not one_shot
        if not lines.ended:
            lines.false_flag = head.average
        elif self.space.calibration_mode == "embedded" and self.shape[0] > 1 and not self.calibrated:
            lines.ended = self._dense_centre(indices) or bool(self.calibration and self.separate)

    def ended_by_flag(self, head: AcquisitionHeader) -> bool:
        if not self._has_all_contrasts():
            return False
        if all(lines.ended for lines in self.imaging.values()):
            return True
        # A single flag for all contrasts comes in the one that began last.
        last = next(reversed(self.imaging))
        spread = all(self.reach(self._indices(contrast)) >= _BELIEVABLE_REACH for contrast in self.imaging)
        return head.contrast == last and self.imaging[last].ended and spread

    def ended_by_count(self, head: AcquisitionHeader) -> bool:
        """Whether every line that the limits and the acceleration promise has come, in every average."""
        depth, height = (limit.maximum - limit.minimum + 1 for limit in self.ranges)
        lines = depth * height if depth > 1 else height // self.space.acceleration[1]
        if self.readouts < lines * len(self.imaging) * self.space.count("average") or not self._has_all_contrasts():
            return False
        # A line next to another may be part of a calibration block that comes after the rest.
        z, y = head.kspace_encode_step_2, head.kspace_encode_step_1
        groups = [group[head.contrast].counts for group in (self.imaging, self.calibration) if head.contrast in group]
        crowded = any((z, y + side) in counts for counts in groups for side in (-1, 1))
        lattice = not crowded or bool(head.flags & Flag.LAST_IN_SLICE)
        return all(self._filled(contrast, lattice=lattice) for contrast in self.imaging)

    def seems_whole(self) -> bool:
        """Whether nothing suggests that more is to come: a weaker sign, for when the scan has moved on.

        A slab that seems whole must be released, since it is judged again only after further lines.
        """
        if self.judged_at == self.readouts:
            return False
        self.judged_at = self.readouts
        return self._has_all_contrasts() and all(self._seems_whole(contrast) for contrast in self.imaging)

    def reach(self, indices: np.ndarray) -> float:
        """How far lines extend from the centre, as the least share of the way to any stated limit."""
        shares = [1.0]
        for axis, limit in enumerate(self.ranges):
            low, high = indices[:, axis].min(), indices[:, axis].max()
            centre = limit.center if limit.minimum < limit.center < limit.maximum else (low + high + 1) // 2
            for way, gone in ((centre - limit.minimum, centre - low), (limit.maximum - centre, high - centre)):
                shares += [gone / way] if way > 1 and limit.maximum - limit.minimum > 2 else []
        return float(min(shares))

    def reaches_limits(self, contrast: int) -> bool:
        """Whether the gap to each limit is no wider than the sampling itself explains."""
        indices = self._indices(contrast)
        for axis, limit in enumerate(self.ranges):
            present = np.unique(indices[:, axis])
            gap = int(np.diff(present).max(initial=1))
            regular = gap <= self.space.acceleration[axis]
            margin = gap if regular else min(2 * gap, (limit.maximum - limit.minimum) // 4)
            if present[0] - limit.minimum > margin or limit.maximum - present[-1] > margin:
                return False
        return True

    def _seems_whole(self, contrast: int) -> bool:
        lines = self.imaging[contrast]
        if lines.ended:
            return True
        if lines.last_average < self._last_average(lines) or not self.reaches_limits(contrast):
            return False
        if self._last_average(lines) and np.median(list(lines.counts.values())) < self.space.count("average"):
            return False
        indices = self._indices(contrast)
        promised = math.prod(limit.maximum - limit.minimum + 1 for limit in self.ranges)
        acceleration = math.prod(self.space.acceleration)
        if acceleration == 1 and len(indices) >= 0.75 * promised:
            return self._filled(contrast)  # So nearly full a slice is meant to be full.
        if acceleration > 1 and len(indices) >= promised // acceleration and self._apart():
            return True
        return self._dense_centre(indices)

    def _filled(self, contrast: int, slack: int = 0, lattice: bool = True) -> bool:
        lines, (depth, height) = self.imaging[contrast], self.ranges
        averages = self._last_average(lines) + 1 - self._first("average")
        step = 1 if depth.maximum > depth.minimum or not lattice else self.space.acceleration[1]
        present = {line for line, count in lines.counts.items() if count >= averages}
        partitions = range(depth.minimum, depth.maximum + 1)
        for stride, offset in dict.fromkeys([(1, 0), *((step, offset) for offset in range(step))]):
            wanted = set(product(partitions, range(height.minimum + offset, height.maximum + 1, stride)))
            if len(wanted - present) <= slack and (stride == 1 or self._lattice_is_all(contrast, wanted)):
                return True
        return False

    def _lattice_is_all(self, contrast: int, lattice: set[Line]) -> bool:
        """Whether the calibration that goes with a finished lattice is in, and the edges hold no further lines."""
        indices = self._indices(contrast)
        extra = [line for line in self.imaging[contrast].counts if line not in lattice]
        height = self.ranges[1]
        if any(min(y - height.minimum, height.maximum - y) < self.space.acceleration[1] for _, y in extra):
            return False
        return self._apart() or self._dense_centre(indices)

    def _apart(self) -> bool:
        """Whether calibration lines are not to be expected among the imaging lines."""
        plain = self.calibrated and not self.calibration and not self.shared
        return self.space.calibration_mode == "interleaved" or plain or self.separate

    def _dense_centre(self, indices: np.ndarray) -> bool:
        near = indices - self.imaging[next(iter(self.imaging))].centre + 16
        near = near[((near >= 0) & (near < 32)).all(axis=1)]
        sampled = np.zeros((32, 32), bool)
        sampled[near[:, 0], near[:, 1]] = True
        planar = self.ranges[0].maximum == self.ranges[0].minimum
        return dense_width(np.asarray(sampled.any(axis=0)) if planar else sampled) >= DENSE_LINES

    def _indices(self, contrast: int) -> np.ndarray:
        groups = [self.imaging[contrast]]
        if contrast in self.calibration and not self.separate:
            groups.append(self.calibration[contrast])
        return np.concatenate([lines.indices() for lines in groups])

    def _first(self, counter: str) -> int:
        return self.space.limits[counter].minimum if counter in self.space.limits else 0

    def _last_average(self, lines: Lines) -> int:
        return max(lines.last_average, self._first("average") + self.space.count("average") - 1)

    def _has_all_contrasts(self) -> bool:
        return len(self.imaging) >= self.space.count("contrast")


def _inside(line: Line, low: np.ndarray, high: np.ndarray) -> bool:
    return bool(low[0] <= line[0] <= high[0] and low[1] <= line[1] <= high[1])
