"""Runs the checks on each slice, volume and frame, and decides what follows from their findings."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.dialects import arrays, dialect_of
from gadgets.scan import Scan
from gadgets.scan.agreement import drift_repair
from gadgets.scan.messages import Finding, Frame, KSpace, Suspicion, describe
from gadgets.scan.verdicts import Batch, Verdicts
from gadgets.stages.audit import off_grid, placement
from gadgets.stages.audit.average_phases import average_phases
from gadgets.stages.audit.bipolar import BipolarEchoes
from gadgets.stages.audit.centre import check_centre, wrapped_centre
from gadgets.stages.audit.coil_sides import CoilSides
from gadgets.stages.audit.glance import Glance, glance_at
from gadgets.stages.audit.order import check_order
from gadgets.stages.audit.sheet import Sheet, sheet_of
from recon_core.operators.fourier import centred

_FAINT = 0.1  # Of the strongest slice's peak. What is wrong in a slice beyond the anatomy must not cost the scan.
_CHECKED_FIRST, _CHECKED_EVERY = 3, 24
_ONLY_COUNTED = "This Pulseq scan has no labels, so its readouts are only counted: name its .seq file with --sequence."


def audit(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """Pass on each `KSpace` and `Frame`, repaired and with its remarks. Without `force`, a grave finding raises."""
    auditor = _Auditor(scan)
    for message in messages:
        if isinstance(message, Suspicion):
            auditor.suspected.setdefault(describe(message.head), []).append(message.finding)
            continue
        if isinstance(message, KSpace):
            message = auditor.on_grid(message)
        elif isinstance(message, Frame):
            message = auditor.off_grid(message)
        box = [message]
        del message  # A volume must not be kept while the next is gathered.
        yield box.pop()


class _Auditor:
    def __init__(self, scan: Scan) -> None:
        self.scan, self.journal = scan, scan.journal
        self.echoes, self.sides = BipolarEchoes(scan.journal), CoilSides(scan)
        # By space, contrast and axis: the sound slices in a row, and a glance at the last.
        self.sound: dict[tuple[int, int, int], tuple[int, Glance | None]] = {}
        self.counted = dialect_of(scan.header).counts_readouts(scan.header)
        self.strongest = 0.0
        self.suspected: dict[str, list[Finding]] = {}  # By the name of the image.
        self.verdicts = Verdicts(scan)

    def on_grid(self, kspace: KSpace) -> KSpace:
        findings = self.suspected.pop(describe(kspace.heads[0]), [])
        dialect = dialect_of(self.scan.header)
        if dialect is not arrays.DIALECT and (text := placement.check_pixels(kspace.space.encoded, kspace.guessed)):
            self.journal.warn(text)
        for contrast in range(len(kspace.data)):
            if not _in_whole_lines(kspace.mask[contrast]):
                continue
            findings += self.echoes.mend(kspace, contrast)
            for axis in range(-2, -kspace.data.ndim + 1, -1):
                kspace, finding = self._check(kspace, contrast, axis)
                findings += [finding] if finding else []
        if not findings:
            self.sides.check(kspace)
        return self._judged(kspace, findings, float(np.abs(_echoes(kspace.data[0])).max()))

    def off_grid(self, frame: Frame) -> Frame:
        if text := placement.check_pixels(frame.space.encoded, guessed=False):
            self.journal.warn(text)
        finding = off_grid.check_shots(frame)
        if not finding:
            self.sides.check(frame)
        return self._judged(frame, [finding] if finding else [], 1.0)

    def _check(self, kspace: KSpace, contrast: int, axis: int) -> tuple[KSpace, Finding | None]:
        """Along ky (axis -2) or kz (-3). It takes milliseconds, so a slice like the sound ones before gets a glance."""
        key, lines = (kspace.heads[0].encoding_space_ref, contrast, axis), kspace.mask[contrast].any(axis=-1)
        sound, before = self.sound.pop(key, (0, None))
        glance = glance_at(kspace.data[contrast], lines) if lines.ndim == 1 and kspace.begun_in is None else None
        if sound >= _CHECKED_FIRST and sound % _CHECKED_EVERY and glance and before and glance.resembles(before):
            self.sound[key] = sound + 1, glance
            return kspace, None
        mended, sheet = self._mended_sheet(kspace, contrast, axis)
        if sheet is None:
            return mended, None
        finding = check_centre(sheet, kspace.data.shape[1])
        finding = finding or check_order(sheet, kspace.space.acceleration[axis + 1], kspace.guessed and axis == -2)
        if finding and self.counted:  # Nothing speaks for the order of lines that are only counted.
            finding = Finding(f"{finding.text} {_ONLY_COUNTED}")
        if not finding and self.scan.settings.offset == "none":
            finding = placement.check_wrap(sheet, any_offset=not dialect_of(self.scan.header).applies_offset)
        if not finding and mended is kspace:
            self.sound[key] = sound + sheet.peaked, glance
        return mended, finding

    def _mended_sheet(self, kspace: KSpace, contrast: int, axis: int) -> tuple[KSpace, Sheet | None]:
        """The sheet, after the repairs that it calls for."""
        sheet, plane = _sheet(kspace, contrast, axis)
        if sheet and (row := wrapped_centre(sheet)):
            self.journal.repair(
                f"The centre of k-space lies at the ends of the {sheet.noun}s, as before an fftshift; it was moved."
            )
            mask = kspace.mask.copy()
            for array in (kspace.data, mask):
                array[contrast] = np.roll(array[contrast], -row, axis)
            kspace = replace(kspace, mask=mask)
        elif sheet and kspace.begun_in is not None:
            if not (turns := average_phases(sheet, kspace.begun_in[contrast][plane])):
                return kspace, sheet
            self.journal.repair(drift_repair(float(np.abs(np.angle(list(turns.values()))).max())))
            for average, turn in turns.items():
                kspace.data[contrast][:, kspace.begun_in[contrast] == average] *= np.complex64(turn)
        else:
            return kspace, sheet
        return kspace, _sheet(kspace, contrast, axis)[0]

    def _judged(self, batch: Batch, findings: list[Finding], peak: float) -> Batch:
        self.strongest = max(self.strongest, peak)
        doubts: list[Finding] = [one for one in findings if one.gaps]
        if doubts and self.scan.may_join(batch.heads[0]):
            batch = replace(batch, remarks=replace(batch.remarks, doubts=(*batch.remarks.doubts, *doubts)))
            findings = [one for one in findings if not one.gaps]
        return self.verdicts.on(batch, findings, faint=0 < peak < _FAINT * self.strongest)


def _in_whole_lines(mask: np.ndarray) -> bool:
    if mask.shape[-1] == 1:
        return True
    sampled = mask > 0
    columns = sampled.any(axis=tuple(range(mask.ndim - 1)))
    return bool(np.count_nonzero(sampled) >= 0.9 * columns.sum() * np.count_nonzero(sampled.any(axis=-1)))


def _echoes(data: np.ndarray) -> np.ndarray:
    """The central samples of every line of (coil, [kz,] ky, kx), in some of the coils."""
    return data[:: -(-len(data) // 8), ..., centred(data.shape[-1], min(data.shape[-1], 4))]


def _sheet(kspace: KSpace, contrast: int, axis: int) -> tuple[Sheet | None, tuple[int | slice, ...]]:
    """In a volume, it is the plane through the strongest line. Also gives that plane's index into ([kz,] ky)."""
    data, acquired = kspace.data[contrast], kspace.mask[contrast].any(axis=-1)
    plane: tuple[int | slice, ...] = (slice(None),)
    if data.ndim == 4:
        echoes = np.abs(_echoes(data)).sum(axis=(0, -1))
        z, y = np.unravel_index(echoes.argmax(), echoes.shape)
        plane = (int(z), slice(None)) if axis == -2 else (slice(None), int(y))
    return sheet_of(data[(slice(None), *plane)], acquired[plane], "line" if axis == -2 else "partition"), plane
