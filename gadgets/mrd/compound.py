"""Gadgetron's buckets and ReconData, turned back into the readouts that they were made from.

The chain therefore has one kind of input, and gives the same image whichever of Gadgetron's gadgets stand before it.
"""

import re
import struct
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.messages import ACQUISITION_HEADER, Acquisition, AcquisitionHeader, Flag, Waveform
from gadgets.mrd.wire_source import U64, WAVEFORM_HEADER, ProtocolError, Source, check_readout

_BUCKET_SIZES = struct.Struct("<13Q")
_SAMPLING = struct.Struct("<38xH16x")  # Of the sampling description we need only the centre of the readout.
_ENDINGS = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT
_IMAGE = attrgetter("encoding_space_ref", "slice", "contrast", "phase", "repetition", "set", "average")
_SPIN_ECHO_TRAIN = re.compile(r"(?i)(turbo|fast).?spin.?echo|(?<![a-z])(tse|fse|rare|haste)(?![a-z])")
_MAX_BUFFERS = 1024


@dataclass(frozen=True)
class Bundle:
    """The readouts and waveforms of one bucket or ReconData message, each readout once."""

    messages: list[Acquisition | Waveform]


def read_bucket(source: Source) -> Bundle:
    sizes = source.unpack(_BUCKET_SIZES)
    data = _read_readouts(source, count=sizes[0])
    source.array((sizes[8],), np.uint8)  # Statistics, which follow from the headers.
    reference = _read_readouts(source, count=sizes[4])
    source.array((sizes[9],), np.uint8)
    heads = [row.tobytes() for row in source.array((sizes[10], WAVEFORM_HEADER.size), np.uint8)]
    waveforms = [Waveform(head, source.array(WAVEFORM_HEADER.unpack(head)[::-1], "<u4")) for head in heads]
    return Bundle([*waveforms, *_merge(data, reference)])


def read_recon_data(source: Source) -> Bundle:
    (count,) = source.unpack(U64)
    if count > _MAX_BUFFERS:
        raise ProtocolError(f"A ReconData message is said to have {count} encodings; the limit is {_MAX_BUFFERS}.")
    data: list[Acquisition] = []
    reference: list[Acquisition] = []
    for _ in range(count):
        data += _read_buffer(source)
        if source.present():
            reference += _read_buffer(source)
    return Bundle([*_merge(data, reference)])


def buffering_warning(header: Header) -> str:
    """What to say, if anything, of a scan that came in buckets or ReconData. Nothing shows what was dropped."""
    space = header.encodings[0]
    segmented = space.count("segment") > 1 and space.count("phase") == 1  # The segments of a cine are heartbeats.
    if not (segmented or _SPIN_ECHO_TRAIN.search(header.value("sequenceParameters/sequence_type"))):
        return ""
    return (
        "Gadgetron's buffering drops phase-correction lines, and this scan has echo trains that may need them. "
        "If the image has ghosts, use a chain that hands Sparsetron the readouts, such as sparsetron_execute.xml."
    )


def _merge(data: list[Acquisition], reference: list[Acquisition]) -> list[Acquisition]:
    """Both lists as one, in the order of acquisition if the headers tell it.

    If they do not, reference lines go first and lose their end flags, so that no slice seems complete too early.
    """
    _refuse_epi(data)
    imaging = {readout.head.to_bytes() for readout in data}
    reference = [readout for readout in reference if readout.head.to_bytes() not in imaging]
    readouts = reference + data
    if len({readout.head.scan_counter for readout in readouts}) == len(readouts):
        return sorted(readouts, key=lambda readout: readout.head.scan_counter)
    return [replace(line, head=line.head._replace(flags=line.head.flags & ~_ENDINGS)) for line in reference] + data


def _refuse_epi(data: list[Acquisition]) -> None:
    """The lines of one image run both ways. Gadgetron's buffering has dropped what their correction needs."""
    heads = [readout.head for readout in data if not readout.head.flags & Flag.NAVIGATION]
    forward, backward = (
        {_IMAGE(head) for head in heads if bool(head.flags & Flag.REVERSE) == reverse} for reverse in (False, True)
    )
    if forward & backward:
        raise ProtocolError(
            "This is an EPI scan, and Gadgetron's buffering has dropped its phase-correction lines. "
            "Use a chain that hands Sparsetron the readouts, such as sparsetron_execute.xml."
        )


def _read_readouts(source: Source, count: int) -> list[Acquisition]:
    rows = source.array((count, ACQUISITION_HEADER.size), np.uint8)
    heads = [check_readout(AcquisitionHeader.from_bytes(row.data)) for row in rows]
    trajectories = [
        source.array((head.number_of_samples, head.trajectory_dimensions), "<f4")
        if head.trajectory_dimensions
        else None
        for head in heads
    ]
    return [
        Acquisition(head, source.array((head.active_channels, head.number_of_samples), "<c8"), trajectory)
        for head, trajectory in zip(heads, trajectories, strict=True)
    ]


def _read_array(source: Source, rank: int, dtype: np.dtype | str) -> np.ndarray:
    """One of Gadgetron's arrays with its axes reversed, and with leading axes of length one added up to `rank`."""
    (stated,) = source.unpack(U64)
    if stated > rank:
        raise ProtocolError(f"An array in a ReconData message has {stated} axes where {rank} are expected.")
    sizes = source.unpack(struct.Struct(f"<{stated}Q"))[::-1] or (0,)
    return source.array((1,) * (rank - len(sizes)) + sizes, dtype)


def _read_buffer(source: Source) -> list[Acquisition]:
    samples = _read_array(source, 7, "<c8")  # (slice, S, N, coil, E2, E1, sample)
    trajectories = _read_array(source, 7, "<f4") if source.present() else None  # (slice, S, N, E2, E1, sample, axis)
    if source.present():
        _read_array(source, 7, "<f4")  # Density weights: we work out our own from the trajectory.
    heads = _read_array(source, 5, f"V{ACQUISITION_HEADER.size}")  # (slice, S, N, E2, E1)
    (centre,) = source.unpack(_SAMPLING)
    if not samples.size:
        return []

    lines = np.moveaxis(samples, 3, 5)
    expected = (*heads.shape, lines.shape[-1])
    if lines.shape[:5] != heads.shape or (trajectories is not None and trajectories.shape[:6] != expected):
        raise ProtocolError(
            "A ReconData buffer does not match its readout headers, so a gadget has reshaped it. "
            "Put Sparsetron directly after BucketToBufferGadget."
        )
    readouts = []
    for index in np.ndindex(heads.shape):
        head = AcquisitionHeader.from_bytes(heads[index].tobytes())
        if head.number_of_samples:  # Otherwise the line was not acquired.
            trajectory = None if trajectories is None else trajectories[index]
            readouts.append(_restore(head, lines[index], trajectory, centre))
    return readouts


def _restore(head: AcquisitionHeader, line: np.ndarray, trajectory: np.ndarray | None, centre: int) -> Acquisition:
    """Undo BucketToBufferGadget's placing of a readout in `line` (coil, sample). Discarded samples become zero."""
    coils, length = line.shape
    count = head.number_of_samples
    kept = count - head.discard_pre - head.discard_post
    if kept == length:
        start = 0
    elif count == length and (head.center_sample == count // 2 or head.center_sample >= count):
        start = head.discard_pre
    else:
        start = centre - head.center_sample
    if kept <= 0 or start < 0 or start + kept > length:
        raise ProtocolError(f"A readout of {kept} samples does not fit its ReconData buffer of {length}.")

    axes = 0 if trajectory is None else trajectory.shape[1]
    head = check_readout(head._replace(active_channels=coils, trajectory_dimensions=axes))
    padding = (head.discard_pre, head.discard_post)
    data = np.pad(line[:, start : start + kept], [(0, 0), padding])
    if trajectory is not None:
        trajectory = np.pad(trajectory[start : start + kept], [padding, (0, 0)])
    return Acquisition(head, data, trajectory)
