"""Exact, bounded reads from a binary stream: what every message decoder stands on."""

import math
import struct
from typing import Any

import numpy as np

from gadgets.mrd.messages import AcquisitionHeader, Flag
from recon_core.errors import InputError

MAX_COILS = 256
MAX_TRAJECTORY_AXES = 64  # Field cameras store their higher-order terms here.
MAX_TEXT_BYTES = 16 << 20
MAX_MESSAGE_BYTES = 256 << 30  # A 512³ buffer of 128 coils is half of this. A server lowers it to its memory limit.
_SKIPPED_AT_ONCE = 1 << 20

U32 = struct.Struct("<I")
U64 = struct.Struct("<Q")
WAVEFORM_HEADER = struct.Struct("<28xHH8x")  # Samples and channels; the rest is passed on unread.


class ProtocolError(InputError):
    """The bytes are not MRD messages. Messages carry no overall length, so nothing after this point can be read."""


class TruncatedError(ProtocolError):
    """The stream ended before its close message."""


class Source:
    """The body of one message, from a stream with `read` and `readinto`. It may take `allowance` bytes of arrays."""

    def __init__(self, stream: Any, allowance: int) -> None:
        self.stream = stream
        self.limit = self.allowance = allowance

    def take(self, count: int) -> bytes:
        data = self.stream.read(count)
        while len(data) < count:
            data += self.stream.read(count - len(data)) or self._ended()
        return data

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def present(self) -> bool:
        """Whether one of Gadgetron's optional values follows."""
        return self.take(1) != b"\0"

    def text(self, length: struct.Struct, what: str) -> bytes:
        """A string after its length, less the NULs that some peers end it with."""
        (count,) = self.unpack(length)
        if count > MAX_TEXT_BYTES:
            raise ProtocolError(f"The {what} is said to have {count} bytes; the limit is {MAX_TEXT_BYTES >> 20} MiB.")
        return self.take(count).rstrip(b"\0")

    def array(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        # An empty axis must not hide absurd sizes of the others.
        self._check((math.prod(shape) or math.prod(length or 1 for length in shape)) * np.dtype(dtype).itemsize)
        array = np.empty(shape, dtype)
        self.allowance -= array.nbytes
        rest = array.ravel().view(np.uint8).data
        while rest:
            rest = rest[self.stream.readinto(rest) or self._ended() :]
        return array

    def claim(self, size: int) -> None:
        """Count `size` bytes against the allowance."""
        self._check(size)
        self.allowance -= size

    def skip(self, size: int) -> None:
        """Read past `size` bytes without holding them."""
        self.claim(size)
        for start in range(0, size, _SKIPPED_AT_ONCE):
            self.take(min(_SKIPPED_AT_ONCE, size - start))

    def _check(self, size: int) -> None:
        if size > self.allowance:
            raise ProtocolError(
                f"A message is said to hold {size} bytes or more; the limit for one message is {self.limit >> 20} MiB."
            )

    def _ended(self) -> Any:
        raise TruncatedError("The stream ends in the middle of a message: it was cut off.")


def check_readout(head: AcquisitionHeader) -> AcquisitionHeader:
    """Refuse a readout whose body we could not read."""
    if head.flags & Flag.COMPRESSED:
        raise ProtocolError(
            "The readouts are compressed with ZFP or in an unknown way. Send them without the client's -Z, "
            "or through Gadgetron."
        )
    if head.active_channels > MAX_COILS:
        raise ProtocolError(f"A readout has active_channels = {head.active_channels}; the limit is {MAX_COILS} coils.")
    if (axes := head.trajectory_dimensions) > MAX_TRAJECTORY_AXES:
        raise ProtocolError(f"A readout has trajectory_dimensions = {axes}; the limit is {MAX_TRAJECTORY_AXES}.")
    return head
