"""Gathers aligned lines into slices or volumes, and releases each as soon as it is complete."""

from collections.abc import Iterable, Iterator

import numpy as np

from gadgets import memory, refusals
from gadgets.align import crop_readout, cropped_length, readout_grid
from gadgets.batches import KSpace
from gadgets.endings import check_averages, drop_unfinished, name_missing
from gadgets.grid import Grid, settle_grid
from gadgets.lines import Lines, assemble
from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag, Purpose
from gadgets.scan import Scan
from gadgets.slab import Key, Slab
from gadgets.sort import purpose_of
from recon_core import InputError


def buffer_slices(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """Turn calibration and imaging readouts into `Reference` and `KSpace` messages."""
    buffers = _Buffers(scan)
    for message in messages:
        if not isinstance(message, Acquisition) or (purpose := purpose_of(message)) in (None, Purpose.NOISE):
            yield message
        else:
            yield from buffers.add(message, purpose)  # type: ignore[arg-type]
    yield from buffers.close()


class _Buffers:
    """The open slabs of a scan. Every decision follows from the order of the readouts, never from their timing."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.journal = scan, scan.journal
        self.limit = memory.available_memory() if scan.memory_limit is None else scan.memory_limit
        self.open: dict[Key, Slab] = {}
        self.unsent: dict[int, dict[Key, Slab]] = {}  # By slice: slabs with reference lines to send on.
        self.released: dict[Key, set[int]] = {}
        self.grids: dict[int, Grid] = {}
        self.confirmed: set[int] = set()  # Spaces in which a whole slab has kept to the header's limits.
        self.imaged: set[tuple[int, int]] = set()  # (encoding space, slice) of what was released.
        self.most_lines = 0
        self.held_bytes = 0
        self.started = self.finished = False

    def add(self, readout: Acquisition, purpose: Purpose) -> Iterator[object]:
        head = readout.head
        key = (head.encoding_space_ref, head.slice, head.repetition, head.phase, head.set)
        self.finished = bool(head.flags & Flag.LAST_IN_MEASUREMENT)
        if purpose is not Purpose.CALIBRATION and head.contrast in self.released.get(key, ()):
            self._too_late(head)
            return
        slab = self.open.get(key)
        if purpose is not Purpose.CALIBRATION and not (slab and slab.imaging):
            for other in [other for other, earlier in self.open.items() if earlier.imaging and earlier.seems_whole()]:
                yield from self._release(other)
        if slab is None:
            slab = self.open[key] = self._begin(readout)
        _check_aligned(readout, slab)
        if slab.add(readout, purpose):
            self.held_bytes += readout.data.nbytes
            if self.held_bytes + memory.PROCESS_BYTES > self.limit:
                memory.check_size(slab.space, self.held_bytes + memory.PROCESS_BYTES, self.limit)

        if purpose is not Purpose.IMAGING:
            self.unsent.setdefault(head.slice, {})[key] = slab
        elif not self.started:
            self.started = True
            for slice_ in list(self.unsent):
                yield from self._early_references(slice_, key)
        elif self.unsent.get(head.slice):
            yield from self._early_references(head.slice, key)
        if slab.imaging and self._complete(slab, head):
            yield from self._release(key)

    def close(self) -> Iterator[object]:
        """Release what can still make an image, and name what cannot."""
        for index, space in enumerate(self.scan.header.encodings):
            imaged = len(self._slices(index, imaging=True))
            promised = "slice" in space.limits and imaged == space.count("slice")
            if imaged and (promised or self.finished or len({key[2] for key in self.released}) > 1):
                self._check_single_band(index, imaged)
        for key in [key for key, slab in self.open.items() if slab.imaging]:
            drop_unfinished(self.open[key], self.most_lines, self.journal)
            if self.open[key].imaging:
                yield from self._release(key)
        for slice_ in list(self.unsent):
            yield from self._references(slice_, None)
        name_missing(self.scan.header, self.released, self.journal)

    def _begin(self, readout: Acquisition) -> Slab:
        space = refusals.space_of(self.scan.header, readout.head)
        if readout.head.encoding_space_ref not in self.grids:
            self._predict(space, len(readout.data), space.count("contrast"), None, gaps=False)
        slab = Slab(space, readout, (readout.head.encoding_space_ref, readout.head.slice) in self.imaged)
        if slab.field_of_view is None:
            grid = readout_grid(readout, space, self.journal)
            slab.field_of_view = grid.field_of_view * grid.samples / grid.kept
        return slab

    def _predict(self, space: EncodingSpace, coils: int, contrasts: int, lines: int | None, gaps: bool) -> None:
        open_slabs = max(1, sum(bool(slab.imaging) for slab in self.open.values()))
        # Before any line is in, assume the sparsest sampling in use, so that no scan that fits is refused.
        expected = space.encoded.matrix[0] * space.encoded.matrix[1] // 8 if lines is None else lines
        needed = memory.predict_space(space, coils, contrasts, self.scan.settings, expected, open_slabs, gaps)
        if lines is not None:
            self.scan.predicted_memory = max(self.scan.predicted_memory, needed)
        memory.check_size(space, needed, self.limit)

    def _complete(self, slab: Slab, head: AcquisitionHeader) -> bool:
        if head.flags & Flag.LAST_IN_SLICE:
            slab.note_flag(head)
            if slab.ended_by_flag(head):
                return True
        elif head.encoding_space_ref not in self.confirmed and not _limits_look_sound(slab):
            return False
        if not slab.ended_by_count(head):
            return False
        return head.encoding_space_ref in self.confirmed or _peak_is_central(slab)

    def _early_references(self, slice_: int, current: Key) -> Iterator[object]:
        """On an imaging line, send on this slice's reference blocks that seem finished, so that maps can start."""
        for key, slab in list(self.unsent[slice_].items()):
            if slab.quiet is None or (slab.imaging and key != current):
                continue
            slab.quiet += 1
            # In 3D, imaging lines come between the rows of the block.
            depth, height = slab.space.encoded.matrix[:2]
            patience = max(depth, height) * len(slab.imaging) if depth > 2 else 0
            if slab.quiet == patience + 1 and (reference := slab.reference(final=False)):
                slab.quiet = None
                del self.unsent[slice_][key]
                yield reference

    def _references(self, slice_: int, current: Key | None) -> Iterator[object]:
        """Send on the unsent reference of the `current` slab, and those of this slice that have no imaging lines."""
        unsent = self.unsent.get(slice_, {})
        for key in sorted(unsent, key=lambda key: key == current):
            if key == current or not unsent[key].imaging:
                yield unsent.pop(key).reference(final=True)

    def _release(self, key: Key) -> Iterator[object]:
        slab = self.open[key]
        if not self.released and slab.space.count("slice") > 1:
            self._check_single_band(key[0], slab.space.count("slice"))
        yield from self._references(key[1], key)
        self.held_bytes -= slab.line_count * 8 * slab.shape[0] * slab.shape[1]
        yield self._kspace(slab)
        del self.open[key]
        self.released.setdefault(key, set()).update(slab.imaging)
        self.imaged.add(key[:2])

    def _slices(self, index: int, imaging: bool) -> set[int]:
        """The slices of a space that have had imaging lines, or any lines."""
        opened = {key[:2] for key, slab in self.open.items() if slab.imaging or not imaging}
        return {slice_ for space, slice_ in opened | self.imaged if space == index}

    def _check_single_band(self, index: int, imaged: int) -> None:
        if (referenced := len(self._slices(index, imaging=False))) >= 2 * imaged > 0 and (
            len(self._slices(index, imaging=True)) <= imaged
        ):
            raise refusals.simultaneous_multi_slice(
                f"the reference scan has {referenced} slices for {imaged} of imaging data"
            )

    def _kspace(self, slab: Slab) -> KSpace:
        if sum(lines.drop_blanks() for lines in slab.imaging.values()):
            self.journal.repair("Some readouts hold only zeros; they are taken as not acquired.")
        slab.merge_embedded()
        slab.calibration.clear()
        index, (coils, samples) = slab.head.encoding_space_ref, slab.shape
        contrasts = [slab.imaging[contrast] for contrast in sorted(slab.imaging)]
        assert slab.field_of_view
        grid = settle_grid(slab.space, contrasts, (samples, slab.field_of_view), self.grids.get(index), self.journal)
        self.grids[index] = grid
        self.most_lines = max(len(lines.counts) for lines in contrasts)
        gaps = any(len(lines.counts) < np.prod(np.ptp(lines.indices(), axis=0) + 1) for lines in contrasts)
        self._predict(grid.space, coils, len(contrasts), self.most_lines, gaps)
        self._compare_with_limits(slab)
        check_averages(slab, self.journal)

        depth, height, _ = grid.space.encoded.matrix
        for lines in contrasts:
            _fit(lines, grid, samples)
        data, counts = assemble(contrasts, grid.centre, (depth, height), consume=True)
        if self.scan.header.user_parameters.get("ZerosAreUnsampled"):
            counts = counts * np.stack([_nonzero(contrast) for contrast in data])
            counts = counts[..., :1] if (counts == counts[..., :1]).all() else counts
        mask = counts > 0 if counts.max() <= 1 else counts
        sampled = np.count_nonzero(mask) / mask.size
        self.journal.facts["matrix"] = f"{_size(grid.space.encoded.matrix)} to {_size(grid.space.recon.matrix)}"
        self.journal.facts["sampling"] = f"{sampled:.0%} of k-space"
        if depth == 1:
            data, mask = data[:, :, 0], mask[:, 0]
        return KSpace(data, mask, tuple(lines.head._replace(average=0) for lines in contrasts), grid.space)

    def _compare_with_limits(self, slab: Slab) -> None:
        indices = np.concatenate([lines.indices() for lines in slab.imaging.values()])
        steps = np.gcd.reduce(indices - indices[0], axis=0)
        if slab.shape[0] == 1 and steps.max() > 1:
            self.journal.warn(f"One coil cannot unfold regular undersampling by {steps.max()}; the image is aliased.")
        inside = all(
            limit.minimum <= indices[:, axis].min() and indices[:, axis].max() <= limit.maximum
            for axis, limit in enumerate(slab.ranges)
        )
        averages = max(lines.last_average for lines in slab.imaging.values()) + 1
        stated = slab.space.limits.get("average")
        if not inside:
            self.journal.repair("Lines arrived beyond the header's encoding limits; they were used.")
        elif averages > (stated.maximum + 1 if stated else 1):
            self.journal.repair(f"{averages} averages arrived, more than the header states; all were used.")
        else:
            self.confirmed.add(slab.head.encoding_space_ref)

    def _too_late(self, head: AcquisitionHeader) -> None:
        grid = self.grids[head.encoding_space_ref]
        if grid.space.encoded.matrix[0] == 1 and head.kspace_encode_step_2 != grid.centre[0]:
            raise InputError(
                f"Partition {head.kspace_encode_step_2} arrived after a slice declared as 2D was complete. "
                "Correct encodedSpace/matrixSize/z and the limits of kspace_encoding_step_2."
            )
        self.confirmed.discard(head.encoding_space_ref)
        self.journal.readouts["too late"] += 1
        self.journal.warn(
            "Lines arrived after their slice was complete by the header's limits and the flags, and were left out. "
            "Check the header's limits for lines and averages."
        )


def _check_aligned(readout: Acquisition, slab: Slab) -> None:
    head, shape = readout.head, readout.data.shape
    if shape != slab.shape or head.flags & Flag.REVERSE or head.center_sample != shape[1] // 2:
        raise InputError(
            "The buffer stage needs forward, centred readouts of one size. Put the sort and align stages before it."
        )


def _limits_look_sound(slab: Slab) -> bool:
    """Whether the first slab may be released on the header's word alone, without a flag."""
    space, height = slab.space, slab.ranges[1]
    room_for_more = height.maximum - height.center < (space.encoded.matrix[1] - 1) // 2 - 1
    return "average" in space.limits and not room_for_more and slab.shape[1] <= cropped_length(space)


def _peak_is_central(slab: Slab) -> bool:
    """If the signal is still rising at the last stated line, the header's matrix is too small."""
    lines, height = next(iter(slab.imaging.values())), slab.ranges[1]
    peak = lines.indices()[lines.energies().argmax(), 1]
    return bool(abs(peak - height.center) <= max(4, (height.maximum - height.minimum) // 8))


def _fit(lines: Lines, grid: Grid, samples: int) -> None:
    """Crop what readout oversampling is left, and bring round a line that lies one step past the grid."""
    *size, width = grid.space.encoded.matrix
    for line in list(lines.counts):
        if width < samples:
            lines.sums[line] = crop_readout(lines.sums[line], width)
            if line in lines.discards:
                before, after = lines.discards[line]
                lines.discards[line] = -(-before * width // samples), -(-after * width // samples)
        first = grid.centre[0] - size[0] // 2, grid.centre[1] - size[1] // 2
        home = first[0] + (line[0] - first[0]) % size[0], first[1] + (line[1] - first[1]) % size[1]
        if home != line:
            for table in (lines.sums, lines.counts, lines.discards):
                if line in table:
                    table[home] = table.pop(line)  # type: ignore[assignment]


def _nonzero(coils: np.ndarray) -> np.ndarray:
    sampled = np.zeros(coils.shape[1:], bool)
    for coil in coils:
        sampled |= coil != 0
    return sampled


def _size(matrix: tuple[int, int, int]) -> str:
    return " x ".join(str(size) for size in matrix[::-1][: 3 if matrix[0] > 1 else 2])
