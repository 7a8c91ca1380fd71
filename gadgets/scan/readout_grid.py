"""The points on which readouts are laid, where their length and the header may disagree."""

import math
from dataclasses import dataclass

from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import Acquisition
from gadgets.scan.journal import Journal
from recon_core import InputError


@dataclass(frozen=True)
class ReadoutGrid:
    """Readouts are laid on `samples` points and cropped to `kept`, which then resolve `field_of_view` mm."""

    samples: int
    kept: int
    field_of_view: float

    @property
    def uncropped_field_of_view(self) -> float:
        return self.field_of_view * self.samples / self.kept


def cropped_length(space: EncodingSpace, samples: int | None = None) -> int:
    """The samples of a readout that are left when its declared oversampling is removed."""
    ratio = min(1.0, space.recon.field_of_view[2] / space.encoded.field_of_view[2])
    return max(1, math.ceil((samples or space.encoded.matrix[2]) * ratio - 0.02))


def readout_grid(readout: Acquisition, space: EncodingSpace, journal: Journal) -> ReadoutGrid:
    """Settle what the first imaging readout of a space is, from its length and the header."""
    declared, width = space.encoded.matrix[2], space.encoded.field_of_view[2]
    cropped, length = cropped_length(space), readout.data.shape[1]
    start, centre, stop = extent(readout, journal)
    echo = max(2 * (centre - start), 2 * (stop - centre) - 1)  # The length of a symmetric echo of this reach.
    echo += echo % 2 if stop - start != echo else 0
    if readout.field_of_view is not None:
        return ReadoutGrid(length, length, readout.field_of_view)

    def grid(samples: int) -> ReadoutGrid:
        kept = cropped_length(space, samples)
        return ReadoutGrid(samples, kept, width * kept / samples)

    if length == declared == space.recon.matrix[2] and _stale_field_of_view(space):
        journal.warn(
            f"The header's encoded field of view, {width:g} mm, would make the readout far coarser than the phase "
            f"axis. It is taken for that of removed oversampling, and {space.recon.field_of_view[2]:g} mm is used."
        )
        return ReadoutGrid(length, length, space.recon.field_of_view[2])
    if length == declared:
        return grid(declared if echo <= declared + 2 else echo)
    if cropped < declared and (abs(echo - cropped) <= 2 or (length == cropped and echo < cropped)):
        journal.facts["readout"] = "oversampling was removed upstream"
        return ReadoutGrid(cropped, cropped, width * cropped / declared)
    if echo <= 1.1 * declared + 2:
        if abs(echo - declared) > 2:
            journal.repair(
                f"The header states {declared} samples, but the readouts span {echo}; they were "
                f"{'padded' if echo < declared else 'cut'} to fit."
            )
        return grid(declared)
    if abs(echo - 2 * declared) <= 4:
        echo = 2 * declared
    if cropped < declared and cropped_length(space, echo) == space.recon.matrix[2]:
        journal.repair(f"The header states {declared} samples, but the readouts have {echo}; they are oversampled.")
        return grid(echo)
    # Oversampled without saying so, or else the whole matrix is wrong. The lines will tell, so crop nothing yet.
    return ReadoutGrid(echo, echo, width * echo / declared)


def _stale_field_of_view(space: EncodingSpace) -> bool:
    """Scans give up resolution along the phase axis, where it saves time, and not along the readout."""
    (_, lines, samples), (_, height, width) = space.encoded.matrix, space.encoded.field_of_view
    wanted = space.recon.field_of_view[2]
    return width >= 1.45 * wanted and width / samples >= 1.2 * height / lines


def extent(readout: Acquisition, journal: Journal) -> tuple[int, int, int]:
    """The first sample to keep, the centre of the echo, and the end."""
    head, length = readout.head, readout.data.shape[1]
    start, centre, stop = head.discard_pre, head.center_sample, length - head.discard_post
    if stop <= start:
        raise InputError(
            f"A readout of {length} samples has discard_pre = {start} and discard_post = {head.discard_post}, "
            "which leaves none."
        )
    if not start < centre < stop:
        if stop - start > 1:
            journal.repair(f"center_sample = {centre} is not inside the readout; the echo is taken to be centred.")
        centre = (start + stop) // 2
    return start, centre, stop
