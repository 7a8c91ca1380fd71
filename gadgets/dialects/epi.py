"""The ways in which a header says that its scan is an EPI."""

import re

from gadgets.dialects import siemens
from gadgets.mrd.header import Header

_EPI = re.compile(r"(?i)(?<![a-z])(epi|ep2d|ep3d|echo.?planar)(?![a-z])")


def declared_epi(header: Header, index: int) -> str:
    """The element that says so of an encoding space, or "". A later space may hold a gradient-echo reference."""
    space = header.encodings[index]
    if space.trajectory == "epi":
        return "trajectory"
    if siemens.describes_epi(header, space):
        return "trajectoryDescription"
    return "sequence_type" if index == 0 and _EPI.search(header.value("sequenceParameters/sequence_type")) else ""
