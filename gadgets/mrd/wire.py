"""The bytes of MRD messages, as they travel over a socket or lie in a stream file.

A message is a little-endian 16-bit id and a body. A stream is a config (on a socket), a header, data and a close.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gadgets.mrd.compound import Bundle, read_bucket, read_recon_data
from gadgets.mrd.compression import PACKED, read_packed
from gadgets.mrd.messages import (
    ACQUISITION_HEADER,
    IMAGE_DTYPES,
    IMAGE_HEADER,
    Acquisition,
    AcquisitionHeader,
    Image,
    ImageHeader,
    Waveform,
)
from gadgets.mrd.meta import decode_meta, encode_meta
from gadgets.mrd.unneeded import Unneeded, skip_array, skip_image_array
from gadgets.mrd.wire_source import (
    MAX_MESSAGE_BYTES,
    U32,
    U64,
    WAVEFORM_HEADER,
    ProtocolError,
    Source,
    TruncatedError,
    check_readout,
)

_ID = struct.Struct("<H")
_NAME_BYTES = 1024


@dataclass(frozen=True)
class ConfigName:
    name: str


@dataclass(frozen=True)
class ConfigText:
    text: str


@dataclass(frozen=True)
class HeaderText:
    """The XML header, still as bytes since it declares its own encoding."""

    xml: bytes


@dataclass(frozen=True)
class Close:
    pass


@dataclass(frozen=True)
class Text:
    """A log line or failure for a client, or a client's JSON parameters. Gadgetron must never be sent one."""

    text: str


@dataclass(frozen=True)
class Query:
    tag: int
    text: str


@dataclass(frozen=True)
class Response:
    tag: int
    text: str


@dataclass(frozen=True)
class Failure:
    """How a gadget reports an error to Gadgetron. A client must never be sent one."""

    text: str


@dataclass(frozen=True)
class Dependency:
    """The answer to a client that asks about a stored noise scan."""

    attributes: dict[str, list[str]]


def read_message(stream: Any, limit: int = MAX_MESSAGE_BYTES) -> object:
    """The next message of a blocking binary stream, whose arrays may hold `limit` bytes in all.

    Raises `TruncatedError` at the end of the stream, and `ProtocolError` for bytes that are not a message.
    """
    source = Source(stream, limit)
    try:
        (identifier,) = source.unpack(_ID)
    except TruncatedError:
        raise TruncatedError("The stream ends without a close message: it was cut off.") from None
    if identifier not in _READERS:
        raise ProtocolError(f"Unknown or unsupported message id {identifier}. Send MRD readouts, buckets or ReconData.")
    return _READERS[identifier](source)


def read_messages(stream: Any) -> Iterator[object]:
    """Every message of use before the close, with buckets and ReconData unpacked into readouts and waveforms."""
    while not isinstance(message := read_message(stream), Close):
        if isinstance(message, Bundle):
            yield from message.messages
        elif not isinstance(message, Unneeded):
            yield message


def is_stream(start: bytes) -> bool:
    """Whether the first two bytes of a file open an MRD stream, with a config or a header."""
    return start[:2] in (b"\1\0", b"\2\0", b"\3\0")


def encode(message: object) -> bytes:
    """All the bytes of one message, so that a message that cannot be encoded is never sent in part."""
    match message:
        case Acquisition():
            return b"".join([_ID.pack(1008), *_acquisition_parts(message)])
        case Image(data=pixels):
            meta = encode_meta(message.attributes)
            return b"".join([_ID.pack(1022), message.header_bytes(len(meta)), _sized(U64, meta), _raw(pixels)])
        case Waveform(head, samples):
            return b"".join([_ID.pack(1026), head, _raw(samples, "<u4")])
        case ConfigName(name):
            if len(encoded := _utf8(name)) >= _NAME_BYTES:
                raise ProtocolError(f"The config name has {len(encoded)} bytes; the limit is {_NAME_BYTES - 1}.")
            return _ID.pack(1) + encoded.ljust(_NAME_BYTES, b"\0")
        case ConfigText(text):
            return _ID.pack(2) + _sized(U32, _utf8(text))
        case HeaderText(xml):
            return _ID.pack(3) + _sized(U32, xml)
        case Close():
            return _ID.pack(4)
        case Text(text):
            return _ID.pack(5) + _sized(U32, _utf8(text))
        case Query(tag, text):
            return _ID.pack(6) + U64.pack(0) + U64.pack(tag) + _sized(U64, _utf8(text))
        case Response(tag, text):
            return _ID.pack(7) + U64.pack(tag) + _sized(U64, _utf8(text))
        case Failure(text):
            return _ID.pack(8) + _sized(U64, _utf8(text))
        case Dependency(attributes):
            return _ID.pack(1019) + _sized(U64, encode_meta(attributes))
    raise TypeError(f"{type(message).__name__} is not an MRD message.")


def image_header(buffer: bytes) -> tuple[ImageHeader, tuple[int, int, int, int], np.dtype]:
    """What the 198 bytes of an image header say: its fields, the shape (channel, z, y, x) and the pixel type."""
    flat = IMAGE_HEADER.unpack(buffer)
    if flat[1] not in IMAGE_DTYPES:
        raise ProtocolError(f"An image has data_type = {flat[1]}; MRD defines 1 to 8.")
    vectors = flat[7:10], flat[11:14], flat[14:17], flat[17:20], flat[20:23], flat[23:26]
    head = ImageHeader._make((*flat[2:4], *vectors, *flat[26:33], flat[33:36], *flat[36:39], flat[39:47], flat[47:55]))
    return head, (flat[10], flat[6], flat[5], flat[4]), IMAGE_DTYPES[flat[1]]


def _utf8(text: str) -> bytes:
    return text.encode(errors="replace")


def _sized(length: struct.Struct, body: bytes) -> bytes:
    return length.pack(len(body)) + body


def _raw(array: np.ndarray, dtype: str | None = None) -> memoryview:
    return np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data


def _acquisition_parts(readout: Acquisition) -> list[bytes | memoryview]:
    # The arrays decide the sizes: a header left stale by a gadget would derail the whole stream.
    coils, samples = readout.data.shape
    trajectory = np.empty((samples, 0)) if readout.trajectory is None else readout.trajectory
    if trajectory.ndim != 2 or len(trajectory) != samples:
        raise ProtocolError(f"A readout of {samples} samples has a trajectory of shape {trajectory.shape}.")
    sizes = {"active_channels": coils, "number_of_samples": samples, "trajectory_dimensions": trajectory.shape[1]}
    return [readout.head._replace(**sizes).to_bytes(), _raw(trajectory, "<f4"), _raw(readout.data, "<c8")]


def _read_acquisition(source: Source) -> Acquisition:
    head = AcquisitionHeader.from_bytes(source.take(ACQUISITION_HEADER.size))
    packed = head.flags & PACKED
    head = check_readout(head._replace(flags=head.flags & ~PACKED) if packed else head)
    samples, axes = head.number_of_samples, head.trajectory_dimensions
    trajectory = source.array((samples, axes), "<f4") if axes else None
    shape = head.active_channels, samples
    return Acquisition(head, read_packed(source, shape) if packed else source.array(shape, "<c8"), trajectory)


def _read_image(source: Source) -> Image:
    head, shape, dtype = image_header(source.take(IMAGE_HEADER.size))
    meta = source.text(U64, "image's meta XML")
    return Image(head, source.array(shape, dtype), decode_meta(meta))


def _read_waveform(source: Source) -> Waveform:
    head = source.take(WAVEFORM_HEADER.size)
    return Waveform(head, source.array(WAVEFORM_HEADER.unpack(head)[::-1], "<u4"))


def _read_query(source: Source) -> Query:
    source.unpack(U64)
    return Query(source.unpack(U64)[0], _string(source, U64, "query"))


def _string(source: Source, length: struct.Struct, what: str) -> str:
    return source.text(length, what).decode(errors="replace")


_READERS: dict[int, Callable[[Source], object]] = {
    1: lambda source: ConfigName(source.take(_NAME_BYTES).split(b"\0")[0].decode(errors="replace")),
    2: lambda source: ConfigText(_string(source, U32, "config")),
    3: lambda source: HeaderText(source.text(U32, "header")),
    4: lambda source: Close(),
    5: lambda source: Text(_string(source, U32, "text message")),
    6: _read_query,
    7: lambda source: Response(source.unpack(U64)[0], _string(source, U64, "response")),
    8: lambda source: Failure(_string(source, U64, "error message")),
    1008: _read_acquisition,
    1019: lambda source: Dependency(decode_meta(source.text(U64, "dependency answer"))),
    1022: _read_image,
    1023: read_recon_data,
    1024: skip_image_array,
    1026: _read_waveform,
    1030: skip_array,
    1050: read_bucket,
}
