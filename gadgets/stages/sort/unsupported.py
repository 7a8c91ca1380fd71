"""Recognises the kinds of scan that would give a plausible but wrong image, by the header and the first readouts."""

import math
import re

from gadgets.dialects import siemens
from gadgets.dialects.epi import BothWays, declared_epi
from gadgets.mrd.header import EncodingSpace, Header
from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag
from gadgets.scan.refusals import simultaneous_multi_slice, spectroscopy
from recon_core import InputError

_GRASE = re.compile(r"(?i)(?<![a-z])(grase|tgse)(?![a-z])")
_SPECTROSCOPY = re.compile(
    r"(?i)(?<![a-z])(spectro(scopy)?|svs|csi|mrsi?|press|s?laser|chemical.?shift(.?imaging)?)(?![a-z])"
)
_MULTIBAND = re.compile(r"(?i)(multi_?band|sms|(?<![a-z])mb|slice_?acceleration)_?(factor)?$")


def check_space(header: Header, space: EncodingSpace) -> None:
    """Refuse what the header itself gives away. Protocol names are free text, so they are not consulted."""
    sequence = header.value("sequenceParameters/sequence_type")
    if _GRASE.search(sequence):
        raise InputError(
            "This is a GRASE scan (the header's sequence_type says so). Its trains mix gradient and spin echoes, "
            "whose phases Sparsetron cannot part. Use the scanner's own reconstruction."
        )

    factors = [value for name, value in header.user_parameters.items() if _MULTIBAND.search(name)]
    factor = max([space.multiband_factor, *(value for value in factors if isinstance(value, float))])
    if factor > 1:
        raise simultaneous_multi_slice(f"the header gives a multiband factor of {factor:g}")

    if _SPECTROSCOPY.search(sequence):
        raise spectroscopy("the header's sequence_type says so")
    if (points := siemens.spectral_points(header)) > 1:
        raise spectroscopy(f"the header gives SpecVectorSize = {points:g}")


class UncorrectedEpi:
    """Refuses EPI, for a chain in which no stage would remove its ghost."""

    def __init__(self, header: Header) -> None:
        self.both_ways = BothWays()
        self.declared = [declared_epi(header, index) for index in range(len(header.encodings))]

    def check(self, readout: Acquisition, space: EncodingSpace) -> None:
        on_grid = readout.trajectory is None or space.trajectory == "cartesian"
        if element := self.declared[readout.head.encoding_space_ref]:
            evidence = f"the header's {element} says so"
        elif on_grid and self.both_ways.shown_by(readout.head):
            evidence = "the lines of one image are read in both directions"
        else:
            return
        raise InputError(
            f"This is an EPI scan ({evidence}), and this list of stages cannot remove its ghost. Put echo_trains after "
            "sort, or in front of Gadgetron's own EPI gadgets use whiten alone."
        )


class Places:
    """Tells slices that share their counters, and so would be averaged: one line comes twice, from two places.

    A place that changes from one line to another is motion correction, and is let be.
    """

    def __init__(self) -> None:
        self.first: dict[tuple[int, ...], AcquisitionHeader] = {}
        self.last: tuple[object, object] | None = None

    def check(self, head: AcquisitionHeader, space: EncodingSpace) -> None:
        if (place := (head.position, head.slice_dir)) == self.last:
            return
        self.last = place
        image = (head.encoding_space_ref, head.slice, head.contrast, head.phase, head.set, head.average)
        key = (*image, head.flags & Flag.CALIBRATION)
        first = self.first.get(key)
        if first is None or first.repetition != head.repetition:
            self.first[key] = head
        elif _line(first) == _line(head) and _apart(first, head, space.recon.field_of_view[0]):
            raise InputError(
                f"Readouts from different slice positions all have idx.slice = {head.slice} and the same other "
                "counters, so they would be averaged into one image. Number the slices in idx.slice."
            )


def _line(head: AcquisitionHeader) -> tuple[int, int]:
    return head.kspace_encode_step_2, head.kspace_encode_step_1


def _apart(one: AcquisitionHeader, other: AcquisitionHeader, thickness: float) -> bool:
    """By half a slice, or by 20 degrees. Readouts with no orientation have no place either."""
    if not (any(one.slice_dir) and any(other.slice_dir)):
        return False
    turned = math.dist(one.slice_dir, other.slice_dir) > 0.35
    return turned or math.dist(one.position, other.position) > thickness / 2
