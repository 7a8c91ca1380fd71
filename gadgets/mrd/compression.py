"""Readouts that Gadgetron's client has compressed, with its option -P or -T.

The body is a length, then a count, a scale and a width in bits, then that many signed integers, packed from the lowest
bit on. Gadgetron calls it NHLBI compression.
"""

import math
import struct

import numpy as np

from gadgets.mrd.wire_source import U32, ProtocolError, Source

PACKED = 1 << 53  # Flag 54 of a readout's header.

_PACKING = struct.Struct("<QfB")


def read_packed(source: Source, shape: tuple[int, int]) -> np.ndarray:
    """complex64 (coil, sample)."""
    count = 2 * math.prod(shape)
    if not count:  # Gadgetron's client then sends no length, and its server expects one.
        raise ProtocolError("A compressed readout has no samples, so there is no telling where it ends.")
    (length,) = source.unpack(U32)
    stated, scale, bits = source.unpack(_PACKING)
    length -= _PACKING.size
    if stated != count or not 1 <= bits <= 32 or abs(length - count * bits / 8) > 8 or not scale > 0:
        raise ProtocolError(
            f"A compressed readout of {count} numbers is said to have {stated}, of {bits} bits and scale {scale:g}, "
            f"in {length} bytes. Send the readouts uncompressed (without the client's -P or -T)."
        )
    source.claim(24 * count)  # The arrays below.
    packed = source.take(max(length, 0)) + bytes(24)
    words = np.ndarray(len(packed) - 7, "<i8", packed, strides=(1,))  # One that starts at every byte.
    starts = np.arange(count) * bits
    # Moving a number to the top of its word and back down extends its sign.
    numbers = (words[starts >> 3] << (64 - bits - (starts & 7))) >> (64 - bits)
    return (numbers.astype(np.float32) / np.float32(scale)).view(np.complex64).reshape(shape)
