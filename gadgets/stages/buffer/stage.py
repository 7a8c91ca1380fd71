"""Follows the open slabs of a scan. Every decision follows from the order of the readouts, never from their timing."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag, Purpose
from gadgets.mrd.purposes import purpose_of
from gadgets.scan import Scan, refusals
from gadgets.scan.messages import Finding, KSpace, Remarks
from gadgets.scan.readout_grid import readout_grid
from gadgets.stages.buffer.assembly import kspace_of
from gadgets.stages.buffer.budget import Budget
from gadgets.stages.buffer.cine import Cine, Cines, cine_of, even_out, overtaken
from gadgets.stages.buffer.completion import Completion
from gadgets.stages.buffer.coverage import seems_whole
from gadgets.stages.buffer.grid import Grid, settle_grid
from gadgets.stages.buffer.numbering import Numbering
from gadgets.stages.buffer.recall import Recall
from gadgets.stages.buffer.references import References
from gadgets.stages.buffer.repeats import Repeats
from gadgets.stages.buffer.slab import Key, Slab
from gadgets.stages.buffer.unfinished import drop_unfinished, name_missing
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
    def __init__(self, scan: Scan) -> None:
        self.scan, self.journal = scan, scan.journal
        self.completion, self.references, self.budget = Completion(scan), References(), Budget(scan)
        self.numbering, self.repeats, self.recall = Numbering(scan), Repeats(scan.journal), Recall()
        self.grids: dict[int, Grid] = {}  # By encoding space.
        self.open: dict[Key, Slab] = {}
        self.released: dict[Key, set[int]] = {}  # The contrasts of each.
        self.imaged: set[tuple[int, int]] = set()  # (encoding space, slice) of what was released.
        self.cines = Cines()
        self.active: set[Key] = set()  # Slabs that have had lines since the newest one began.
        self.finished = False

    def add(self, readout: Acquisition, purpose: Purpose) -> Iterator[object]:
        head, imaging = readout.head, purpose is not Purpose.CALIBRATION
        key = (head.encoding_space_ref, head.slice, head.repetition, head.phase, head.set)
        self.finished = bool(head.flags & Flag.LAST_IN_MEASUREMENT)
        if imaging and head.contrast in self.released.get(key, ()) and not self._reopen(key, head):
            _check_partition(head, self.grids[head.encoding_space_ref])
            self.completion.too_late(head)
            return
        slab, cine = self.open.get(key), cine_of(key)
        if imaging and not (slab and slab.imaging):
            self.active.clear()
            yield from self._move_on(cine)
            yield from self._move_on_in_time(key)
        if slab is None:
            slab = self.open[key] = self._begin(readout)
        if imaging:
            self.cines.note_line(key, slab)
        _check_aligned(readout, slab)
        if slab.add(readout, purpose):
            self.budget.hold(slab.space, readout.data.nbytes)
        self.active.add(key)
        yield from self.references.after_line(key, slab, purpose)
        if slab.imaging and self.completion.ends(slab, head):
            slab.complete = True
            if cine not in self.cines.segmented:
                yield from self._release(key)
            elif all(self.open[other].complete for other in self._phases(cine)):
                yield from self._release_cine(cine)

    def close(self) -> Iterator[object]:
        """Release what can still make an image, and name what cannot."""
        for index, space in enumerate(self.scan.header.encodings):
            imaged = len(self._slices(index, imaging=True))
            promised = "slice" in space.limits and imaged == space.count("slice")
            if imaged and (promised or self.finished or len({key[2] for key in self.released}) > 1):
                self._check_single_band(index, imaged)
        for cine in self.cines.segmented & set(map(cine_of, self.active)):
            self.active.update(self._phases(cine))  # A long beat may have begun a phase while these were under way.
        for cine in self.cines.segmented:
            self._even_out(cine)
        for key in [key for key, slab in self.open.items() if slab.imaging]:
            slab, usual = self.open[key], self.completion.usual.get(key[0], set())
            if not slab.complete:
                self.numbering.mend(slab)
                drop_unfinished(slab, usual, key in self.active and not self.finished, self.journal)
            if slab.imaging:
                yield from self._release(key)
        yield from self.references.remaining()
        name_missing(self.scan.header, self.released, self.journal)

    def _move_on(self, new: Cine) -> Iterator[object]:
        """A slab begins, so those that seem whole are over. But a long beat may add a phase to a cine at any time."""
        if new in self.cines.segmented:
            return
        for key, slab in list(self.open.items()):
            if key not in self.open or not slab.imaging:
                continue
            if cine_of(key) not in self.cines.segmented:
                yield from self._release(key) if seems_whole(slab) else ()
            elif slab.complete or self.cines.first_key(cine_of(key)) in self.released or seems_whole(slab):
                yield from self._release_cine(cine_of(key))

    def _move_on_in_time(self, new: Key) -> Iterator[object]:
        """Frames with a few random lines never seem whole, and a series cannot wait for them until the scan ends."""
        if self.scan.gathers_series:
            for key in overtaken(self.open, new, self.cines, self.completion.usual.get(new[0], set())):
                yield from self._release(key)

    def _phases(self, cine: Cine) -> list[Key]:
        return sorted(key for key, slab in self.open.items() if slab.imaging and cine_of(key) == cine)

    def _even_out(self, cine: Cine) -> None:
        keys, left = self._phases(cine), self.cines.first_key(cine) in self.released
        even_out([self.open[key] for key in keys], len(self.completion.usual[cine[0]]) if left else 0, self.journal)
        for key in keys:
            if not self.open[key].imaging:
                self.budget.free(self.open.pop(key))

    def _release_cine(self, cine: Cine) -> Iterator[object]:
        self._even_out(cine)
        for key in self._phases(cine):
            yield from self._release(key)

    def _reopen(self, key: Key, head: AcquisitionHeader) -> bool:
        if (slab := self.recall.for_average(key, head)) is None:
            return False
        del self.released[key]
        self.open[key] = slab
        self.budget.hold(slab.space, slab.bytes)
        return True

    def _begin(self, readout: Acquisition) -> Slab:
        space = refusals.space_of(self.scan.header, readout.head)
        if readout.head.encoding_space_ref not in self.grids:
            self.budget.check_header(space, len(readout.data), self._open_count())
        slab = Slab(space, readout, (readout.head.encoding_space_ref, readout.head.slice) in self.imaged)
        if slab.field_of_view is None:
            grid = readout_grid(readout, space, self.journal)
            slab.field_of_view = grid.uncropped_field_of_view
        return slab

    def _release(self, key: Key) -> Iterator[object]:
        slab = self.open[key]
        if not self.released and slab.space.count("slice") > 1:
            self._check_single_band(key[0], slab.space.count("slice"))
        self.cines.note_release(key, slab)
        self.recall.keep(key, slab)
        self.numbering.mend(slab)
        yield from self.references.before_release(key[1], key)
        self.released.setdefault(key, set()).update(slab.imaging)
        self.budget.free(slab)
        others = [other for other, one in self.open.items() if other[:2] == key[:2] and other != key and one.imaging]
        followed = any(other[2] <= key[2] for other in others)
        yield replace(self._kspace(slab), segmented=cine_of(key) in self.cines.segmented, followed=followed)
        del self.open[key]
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
        self.repeats.settle(slab)
        if sum(lines.drop_blanks() for lines in slab.imaging.values()):
            self.journal.repair("Some readouts hold only zeros; they are taken as not acquired.")
        slab.calibration.clear()
        index, (coils, samples) = slab.head.encoding_space_ref, slab.shape
        contrasts = [slab.imaging[contrast] for contrast in sorted(slab.imaging)]
        assert slab.field_of_view
        grid = settle_grid(slab.space, contrasts, (samples, slab.field_of_view), self.grids.get(index), self.scan)
        self.grids[index] = grid
        self.budget.check_slab(grid.space, coils, contrasts, self._open_count())
        doubts = _check_unfoldable(slab, self.scan)
        self.completion.compare_with_limits(slab)
        return kspace_of(contrasts, grid, samples, Remarks(replaces=slab.replaces, doubts=doubts), self.scan)

    def _open_count(self) -> int:
        return max(1, sum(bool(slab.imaging) for slab in self.open.values()))


def _check_unfoldable(slab: Slab, scan: Scan) -> tuple[Finding, ...]:
    """Warns, or leaves that as a doubt to the series stage."""
    for lines in slab.imaging.values() if slab.shape[0] == 1 else ():
        if (step := np.gcd.reduce(lines.indices() - lines.indices()[0], axis=0).max()) > 1:
            text = f"One coil cannot unfold regular undersampling by {step}; the image is aliased."
            if scan.may_join(slab.head):
                return (Finding(text, grave=False, gaps=True),)
            scan.journal.warn(text)
    return ()


def _check_partition(late: AcquisitionHeader, grid: Grid) -> None:
    if grid.space.encoded.matrix[0] == 1 and late.kspace_encode_step_2 != grid.centre[0]:
        raise InputError(
            f"Partition {late.kspace_encode_step_2} arrived after a slice declared as 2D was complete. "
            "Correct encodedSpace/matrixSize/z and the limits of kspace_encoding_step_2."
        )


def _check_aligned(readout: Acquisition, slab: Slab) -> None:
    head, shape = readout.head, readout.data.shape
    if shape != slab.shape or head.flags & Flag.REVERSE or head.center_sample != shape[1] // 2:
        raise InputError(
            "The buffer stage needs forward, centred readouts of one size. Put the sort and align stages before it."
        )
