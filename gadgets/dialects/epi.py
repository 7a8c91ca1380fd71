"""The ways in which a header or its readouts say that a scan is an EPI."""

import re

from gadgets.dialects import siemens
from gadgets.mrd.header import Header
from gadgets.mrd.messages import AcquisitionHeader, Flag

_EPI = re.compile(r"(?i)(?<![a-z])(epi|ep2d|ep3d|echo.?planar)(?![a-z])")


def declared_epi(header: Header, index: int) -> str:
    """The element that says so of an encoding space, or "". A later space may hold a gradient-echo reference."""
    space = header.encodings[index]
    if space.trajectory == "epi":
        return "trajectory"
    if siemens.describes_epi(header, space):
        return "trajectoryDescription"
    return "sequence_type" if index == 0 and _EPI.search(header.value("sequenceParameters/sequence_type")) else ""


class BothWays:
    """Tells EPI by its readouts: lines of one image that run both ways. A bipolar echo always runs the same way."""

    def __init__(self) -> None:
        self.first: dict[tuple[int, ...], tuple[int, int, int]] = {}

    def shown_by(self, head: AcquisitionHeader) -> bool:
        reference = head.flags & Flag.CALIBRATION
        image = (head.encoding_space_ref, head.slice, head.contrast, head.phase, head.set, head.average, reference)
        direction, line = head.flags & Flag.REVERSE, head.kspace_encode_step_1
        first = self.first.get(image)
        if first is None or first[0] != head.repetition:
            first = self.first[image] = (head.repetition, direction, line)
        return first[1] != direction and first[2] != line
