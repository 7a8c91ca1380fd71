"""Refuses the lines of an EPI that no earlier stage has corrected."""

from collections.abc import Iterable, Iterator

from gadgets.dialects.epi import declared_epi
from gadgets.mrd.messages import Acquisition, Flag, Purpose
from gadgets.mrd.purposes import purpose_of
from gadgets.scan import Scan, refusals
from recon_core import InputError


def without_epi(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """The lines of one EPI image run both ways. A bipolar echo always runs the same way."""
    firsts: dict[tuple[int, ...], tuple[int, int, int]] = {}
    for message in messages:
        raw = isinstance(message, Acquisition) and message.field_of_view is None
        if raw and isinstance(message, Acquisition) and purpose_of(message) not in (None, Purpose.NOISE):
            head = message.head
            reference = head.flags & Flag.CALIBRATION
            image = (head.encoding_space_ref, head.slice, head.contrast, head.phase, head.set, head.average, reference)
            direction, line = head.flags & Flag.REVERSE, head.kspace_encode_step_1
            first = firsts.get(image)
            if first is None or first[0] != head.repetition:
                firsts[image] = (head.repetition, direction, line)
                refusals.space_of(scan.header, head)
                if element := declared_epi(scan.header, head.encoding_space_ref):
                    raise _uncorrected(f"the header's {element} says so", scan)
            elif first[1] != direction and first[2] != line:
                raise _uncorrected("the lines of one image are read in both directions", scan)
        yield message


def _uncorrected(evidence: str, scan: Scan) -> InputError:
    remedy = (
        "but neither its header nor its first two lines show that. Set the header's trajectory to 'epi'"
        if scan.reads_phase_lines
        else "and this chain cannot remove its ghost. Put the echo_trains stage after sort"
    )
    return InputError(f"This is an EPI scan ({evidence}), {remedy}.")
