"""Messages that we have no use for, but whose length we can work out, so that the stream goes on after them."""

import math
import struct
from dataclasses import dataclass

from gadgets.mrd.messages import ACQUISITION_HEADER, IMAGE_DTYPES, IMAGE_HEADER
from gadgets.mrd.wire_source import U64, WAVEFORM_HEADER, ProtocolError, Source

IMAGE_ARRAY = "ImageArray"

_ARRAY = struct.Struct("<H2xH")  # The pixel type and the rank, about a version.
_MOST_AXES = 64


@dataclass(frozen=True)
class Unneeded:
    """A message that was read past."""

    kind: str


def skip_array(source: Source) -> Unneeded:
    """ISMRMRD's NDArray."""
    data_type, rank = source.unpack(_ARRAY)
    if data_type not in IMAGE_DTYPES:
        raise ProtocolError(f"An NDArray has data_type = {data_type}; MRD defines 1 to 8.")
    source.skip(_elements(source, rank) * IMAGE_DTYPES[data_type].itemsize)
    return Unneeded("NDArray")


def skip_image_array(source: Source) -> Unneeded:
    """Gadgetron's: pixels, headers and attributes, and optionally waveforms and the headers of readouts."""
    _skip_gadgetron_array(source, 8)
    _skip_gadgetron_array(source, IMAGE_HEADER.size)
    for _ in _items(source, U64.size):
        source.skip(source.unpack(U64)[0])
    for _ in _items(source, WAVEFORM_HEADER.size) if source.present() else ():
        source.skip(4 * math.prod(source.unpack(WAVEFORM_HEADER)))
    if source.present():
        _skip_gadgetron_array(source, ACQUISITION_HEADER.size)
    return Unneeded(IMAGE_ARRAY)


def _skip_gadgetron_array(source: Source, element_bytes: int) -> None:
    (rank,) = source.unpack(U64)
    source.skip(_elements(source, rank) * element_bytes if rank else 0)


def _elements(source: Source, rank: int) -> int:
    if rank > _MOST_AXES:
        raise ProtocolError(f"An array is said to have {rank} axes; the limit is {_MOST_AXES}.")
    return math.prod(source.unpack(struct.Struct(f"<{rank}Q")))


def _items(source: Source, least_bytes: int) -> range:
    (count,) = source.unpack(U64)
    source.claim(count * least_bytes)
    return range(count)
