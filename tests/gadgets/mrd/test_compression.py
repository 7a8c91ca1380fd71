import io
import struct

import numpy as np
import pytest

from gadgets.mrd import wire
from gadgets.mrd.messages import AcquisitionHeader, Flag
from gadgets.mrd.wire_source import ProtocolError

# What Gadgetron 4.7.2's client sent, with -P 5, for one coil with the samples 15 - 15j, 1 - 1j and 7j.
RECORDED = bytes.fromhex("1100000006000000000000000000803f052f860f0e")


def body(numbers, bits, scale=1.0):
    packed = sum((int(number) % 2**bits) << (place * bits) for place, number in enumerate(numbers))
    content = struct.pack("<QfB", len(numbers), scale, bits) + packed.to_bytes(-(-len(numbers) * bits // 8), "little")
    return struct.pack("<I", len(content)) + content


def read(data, coils=1, samples=3, axes=0, **options):
    sizes = {"active_channels": coils, "number_of_samples": samples, "trajectory_dimensions": axes}
    head = AcquisitionHeader(flags=1 << 53 | Flag.LAST_IN_SLICE, **sizes)
    stream = io.BytesIO(b"\xf0\3" + head.to_bytes() + data)
    readout = wire.read_message(stream, **options)
    assert not stream.read()
    return readout


def test_a_readout_of_gadgetrons_client():
    readout = read(RECORDED)
    assert readout.data.tolist() == [[15 - 15j, 1 - 1j, 7j]]
    assert readout.head.flags == Flag.LAST_IN_SLICE


@pytest.mark.parametrize("bits", [2, 7, 8, 13, 16, 25, 31])
def test_every_width_behind_a_trajectory(bits):
    numbers = np.random.default_rng(bits).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), 2 * 3 * 37)
    numbers[:2] = -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
    trajectory = np.arange(74, dtype="<f4")
    readout = read(trajectory.tobytes() + body(numbers, bits, 1e6), 3, 37, 2)
    np.testing.assert_allclose(readout.data, (numbers[::2] + 1j * numbers[1::2]).reshape(3, 37) / 1e6, rtol=1e-6)
    assert readout.data.dtype == np.complex64
    assert np.array_equal(readout.trajectory.ravel(), trajectory)


@pytest.mark.parametrize(
    "data",
    [body([0] * 8, 8), body([0] * 6, 0), body([0] * 6, 40), body([0] * 6, 8, 0.0), b"\xff" * 4 + body([0] * 6, 8)[4:]],
    ids=["count", "no bits", "bits", "scale", "length"],
)
def test_a_body_that_contradicts_its_header_is_refused(data):
    with pytest.raises(ProtocolError, match="compressed"):
        read(data)


def test_it_cannot_unpack_to_more_than_the_limit():
    with pytest.raises(ProtocolError, match="limit"):
        read(body([0] * 20000, 2), 1, 10000, limit=10000)
