"""The codec against the `ismrmrd` and `gadgetron` packages, and against bytes from a real Gadgetron."""

import io
import struct

import ismrmrd
import numpy as np
import pytest
from gadgetron.types import acquisition_bucket, recon_data
from hypothesis import given
from hypothesis import strategies as st

from gadgets.mrd import wire
from gadgets.mrd.messages import IMAGE_DTYPES, Acquisition, AcquisitionHeader, Flag, Image, ImageHeader
from gadgets.mrd.meta import decode_meta, encode_meta
from gadgets.mrd.wire_source import ProtocolError, TruncatedError
from recon_core import InputError


def read(data, **options):
    return wire.read_message(io.BytesIO(data), **options)


def theirs(identifier, message):
    parts = [struct.pack("<H", identifier)]
    message.serialize_into(lambda part: parts.append(bytes(part)))
    return b"".join(parts)


def samples(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)[..., 0]


def capture(shared_data, name):
    with (shared_data / "captures" / f"{name}.bin").open("rb") as file:
        return list(wire.read_messages(file))


def readouts_of(messages):
    return [message for message in messages if isinstance(message, Acquisition)]


def test_a_readout_has_the_bytes_that_ismrmrd_gives_it():
    trajectory = np.arange(14, dtype=np.float32).reshape(7, 2)
    original = ismrmrd.Acquisition.from_array(samples(3, 7), trajectory, center_sample=3, sample_time_us=2.5)
    original.idx.kspace_encode_step_1, original.idx.slice, original.idx.segment = 11, 4, 2
    original.phase_dir[:] = (0, 0, 1)
    data = theirs(1008, original)
    ours = read(data)
    assert (ours.head.kspace_encode_step_1, ours.head.slice, ours.head.segment) == (11, 4, 2)
    assert ours.head.phase_dir == (0, 0, 1)
    np.testing.assert_array_equal(ours.data, original.data)
    np.testing.assert_array_equal(ours.trajectory, trajectory)
    assert wire.encode(ours) == data


def test_a_readout_is_sent_with_the_sizes_and_type_of_its_array():
    stale = AcquisitionHeader(number_of_samples=99, active_channels=9, trajectory_dimensions=3)
    data = samples(6, 2).astype(np.complex128).T
    stream = io.BytesIO(wire.encode(Acquisition(stale, data))[2:])
    np.testing.assert_array_equal(ismrmrd.Acquisition.deserialize_from(stream.read).data, data)
    assert not stream.read()


def test_a_waveform_passes_unchanged():
    original = ismrmrd.Waveform.from_array(np.arange(10, dtype=np.uint32).reshape(2, 5), time_stamp=77)
    ours = read(theirs(1026, original))
    np.testing.assert_array_equal(ours.data, original.data)
    assert wire.encode(ours) == theirs(1026, original)


@pytest.mark.parametrize("dtype", [dtype for dtype in IMAGE_DTYPES.values() if dtype != np.int32])
def test_ismrmrd_reads_our_images(dtype):
    head = ImageHeader(field_of_view=(1, 2, 3), position=(4, 5, 6), slice=7, set=8, image_index=9, user_int=(-1,) * 8)
    pixels = np.arange(120).reshape(2, 3, 4, 5).astype(dtype)
    data = wire.encode(Image(head, pixels, {"Note": ["µs <&>", "2"]}))
    image = ismrmrd.Image.deserialize_from(io.BytesIO(data[2:]).read)
    np.testing.assert_array_equal(image.data, pixels)
    assert (image.data.dtype, image.slice, image.set, image.image_index) == (dtype, 7, 8, 9)
    assert (tuple(image.field_of_view), tuple(image.position)) == ((1, 2, 3), (4, 5, 6))
    assert image.meta["Note"] == ["µs <&>", "2"]
    again = read(data)
    assert (again.head, again.attributes) == (head, {"Note": ["µs <&>", "2"]})
    np.testing.assert_array_equal(again.data, pixels)


@given(st.text(st.characters(exclude_categories=["Cs", "Cc", "Cn"]) | st.sampled_from("\r\n\t<>&"), min_size=1))
def test_text_in_attributes_stays_text(text):
    xml = encode_meta({text: [text, "x"]})
    assert decode_meta(xml + b"\0") == {text: [text, "x"]} == ismrmrd.Meta.deserialize(xml)


def test_what_xml_cannot_hold_is_replaced_or_left_out():
    assert decode_meta(encode_meta({"a": ["\0\x1b\ud800"], "empty": []})) == {"a": ["\ufffd" * 3]}
    assert encode_meta({}) == b""


@pytest.mark.parametrize(
    "xml", [b"<a>", b'<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>', b'<?xml version="1.0" encoding="x"?><a/>']
)
def test_bad_attributes_are_refused(xml):
    with pytest.raises(InputError, match="attributes"):
        decode_meta(xml)


def test_nuls_that_end_a_string_are_dropped():
    assert read(b"\2\0\4\0\0\0abc\0") == wire.ConfigText("abc")
    assert read(b"\1\0" + b"abc\0left over".ljust(1024, b"\0")) == wire.ConfigName("abc")


def test_every_cut_is_noticed():
    messages = [wire.HeaderText(b"<a/>"), Acquisition(AcquisitionHeader(), samples(2, 3)), wire.Query(1, "q")]
    data = b"".join(map(wire.encode, [*messages, Image(ImageHeader(), samples(1, 1, 2, 2)), wire.Close()]))
    for length in range(len(data)):
        with pytest.raises(TruncatedError):
            list(wire.read_messages(io.BytesIO(data[:length])))


def test_a_stream_that_gives_a_few_bytes_at_a_time():
    class Trickle(io.BytesIO):
        def read(self, count):
            return super().read(min(count, 1))

        def readinto(self, target):
            return super().readinto(target[:3])

    data = wire.encode(Acquisition(AcquisitionHeader(slice=3), samples(2, 5)))
    assert wire.encode(wire.read_message(Trickle(data))) == data


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"\x39\x30", "id 12345"),
        (b"\3\0\xff\xff\xff\xff", "16 MiB"),
        (b"\6\0" + struct.pack("<3Q", 0, 0, 2**63), "16 MiB"),
        (b"\xf0\3" + AcquisitionHeader(active_channels=257).to_bytes(), "256 coils"),
        (b"\xf0\3" + AcquisitionHeader(flags=1 << 52).to_bytes(), "compressed"),
        (b"\xf0\3" + AcquisitionHeader(number_of_samples=9, trajectory_dimensions=999).to_bytes(), "trajectory_dim"),
        (b"\xf0\3" + AcquisitionHeader(active_channels=256, number_of_samples=65535).to_bytes(), "64 MiB"),
        (b"\x1a\4" + struct.pack("<13Q", 2**60, *[0] * 12), "64 MiB"),
        (b"\xff\3" + struct.pack("<9Q", 1, 7, 0, *[2**62] * 6), "64 MiB"),
        (b"\xff\3" + struct.pack("<2Q", 1, 2**40), "axes"),
        (b"\xff\3" + struct.pack("<Q", 2**40), "encodings"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_sizes_are_refused_before_their_bytes_are_awaited(data, reason):
    with pytest.raises(ProtocolError, match=reason):
        read(data, limit=64 << 20)


@pytest.mark.parametrize(
    "name",
    [
        "a1_named.client-to-server",
        "a1_named.server-to-client",
        "a4_query.client-to-server",
        "a4_query.server-to-client",
        "a3_unknown_config.server-to-client",
        "b1_acquisitions.gadgetron-to-gadget",
    ],
)
def test_captured_streams_are_encoded_to_the_same_bytes(shared_data, name):
    again = b"".join(map(wire.encode, [*capture(shared_data, name), wire.Close()]))
    assert again == (shared_data / "captures" / f"{name}.bin").read_bytes()


def by_line(readouts):
    lines = {(each.head.repetition, each.head.kspace_encode_step_1): each for each in readouts}
    assert len(lines) == len(readouts), "a line came twice"
    return lines


@pytest.mark.parametrize(
    ("compound", "plain"),
    [("b7_bucket_waveforms_echo", "b1_acquisitions"), ("b3_recondata", "b2_bucket")],
)
def test_compound_messages_give_back_each_readout_once(shared_data, compound, plain):
    ours = by_line(readouts_of(capture(shared_data, f"{compound}.gadgetron-to-gadget")))
    sent = readouts_of(capture(shared_data, f"{plain}.gadgetron-to-gadget"))
    sent = by_line([readout for readout in sent if not readout.head.flags & Flag.NOISE])
    assert ours.keys() == sent.keys()
    for key, readout in ours.items():
        assert readout.head == sent[key].head
        np.testing.assert_array_equal(readout.data, sent[key].data)


def test_a_bucket_with_trajectories_reads_as_the_gadgetron_package_reads_it(shared_data):
    stream = io.BytesIO((shared_data / "captures/b8_bucket_trajectory_echo.gadget-to-gadgetron.bin").read_bytes())
    ours = wire.read_message(stream).messages
    stream.seek(2)
    expected = acquisition_bucket.read_acquisition_bucket(stream).data
    assert len(ours) == 32
    for readout, other in zip(ours, expected, strict=True):
        np.testing.assert_array_equal(readout.data, other.data)
        np.testing.assert_array_equal(readout.trajectory, other.traj)


def test_waveforms_in_a_bucket_are_those_that_were_sent(shared_data):
    def waveforms(name):
        found = [
            each for each in capture(shared_data, f"{name}.gadgetron-to-gadget") if isinstance(each, wire.Waveform)
        ]
        return [each.data.tolist() for each in found]

    assert len(waveforms("b1_acquisitions")) == 2
    assert waveforms("b7_bucket_waveforms_echo") == waveforms("b1_acquisitions")


def recon_data_bytes(data, heads, trajectory=None):
    """One buffer [sample, line, 1, coil, 1, 1, 1], written by the `gadgetron` package."""
    headers = np.empty((len(heads), 1, 1, 1, 1), object)
    for line, head in enumerate(heads):
        headers[line, 0, 0, 0, 0] = ismrmrd.AcquisitionHeader.from_buffer_copy(head.to_bytes())
    sampling = recon_data.SamplingDescription()
    sampling.sampling_limits[0].center = len(data) // 2
    buffer = recon_data.ReconBuffer(data, trajectory, None, headers, sampling)
    stream = io.BytesIO()
    recon_data.write_recon_data(stream, recon_data.ReconData([recon_data.ReconBit(buffer)]))
    return stream.getvalue()


@pytest.mark.parametrize(
    ("length", "fields", "start"),
    [
        (8, {"center_sample": 4, "discard_pre": 2}, 2),  # An asymmetric echo that was padded upstream.
        (5, {"center_sample": 4, "discard_pre": 2, "discard_post": 1}, 0),  # The buffer holds only the kept samples.
        (8, {"center_sample": 3, "discard_post": 2}, 1),  # Shifted to put its echo at the centre.
    ],
)
def test_readouts_are_found_where_gadgetron_buffers_them(length, fields, start):
    head = AcquisitionHeader(number_of_samples=8, active_channels=2, **fields)
    data = samples(length, 2, 1, 2, 1, 1, 1)
    trajectory = samples(2, length, 2, 1, 1, 1, 1).real
    (readout,) = read(recon_data_bytes(data, [AcquisitionHeader(), head], trajectory)).messages
    kept = slice(head.discard_pre, 8 - head.discard_post)
    placed = slice(start, start + kept.stop - kept.start)
    np.testing.assert_array_equal(readout.data[:, kept], data[placed, 1, 0, :, 0, 0, 0].T)
    np.testing.assert_array_equal(readout.trajectory[kept], trajectory[:, placed, 1, 0, 0, 0, 0].T)
    assert readout.data.shape == (2, 8)


def test_a_buffer_that_a_gadget_has_cropped_is_refused():
    heads = [AcquisitionHeader(number_of_samples=8, active_channels=2, center_sample=4)] * 3
    with pytest.raises(ProtocolError, match="BucketToBufferGadget"):
        read(recon_data_bytes(samples(8, 2, 1, 2, 1, 1, 1), heads))
