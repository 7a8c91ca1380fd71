"""Seeded property tests that cut, split and corrupt streams: never a hang, a traceback or a leak."""

import json
import re
import socket
import struct
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gadgets.mrd import wire
from tests.support.faults import DIALECTS, TINY, tiny_stream, watched_server
from tests.support.online import CLOSE, DEFAULT, connect, eventually, small_scan, talk


@pytest.fixture
def watched(tmp_path, caplog):
    with watched_server(tmp_path, caplog) as node:
        yield node


@DIALECTS
def test_a_disconnect_at_any_byte(watched, config, error_id):
    stream, opening = tiny_stream(config), len(wire.encode(config))
    expected = talk(watched.port, stream).pixels

    @given(st.integers(1, len(stream) - 1) | st.sampled_from([opening, len(stream) - 2, len(stream) - 1]))
    def cut(length):
        reply = talk(watched.port, stream[:length], hang_up=True)
        assert reply.ids[-2:] == [error_id if length >= opening else 5, 4]
        assert len(reply.errors) == 1
        assert len(reply.images) == (length >= len(stream) - 2), "an image from part of a slice, or a whole one lost"
        assert all(np.array_equal(image.data[0], expected) for image in reply.images)

    cut()


def test_a_reset_at_any_byte(watched):
    stream = tiny_stream()

    @given(st.integers(0, len(stream)))
    def reset(length):
        with connect(watched.port) as peer:
            peer.send(stream[:length])
            peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        eventually(lambda: not watched.server.sessions)

    reset()


def test_how_the_stream_is_split_changes_nothing(watched):
    stream = tiny_stream()
    expected = talk(watched.port, stream).pixels

    @settings(max_examples=20)
    @given(st.sets(st.integers(1, len(stream) - 1), max_size=30))
    def split(cuts):
        with connect(watched.port) as peer:
            for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), len(stream)], strict=True):
                peer.send(stream[start:stop])
                time.sleep(0.001)
            np.testing.assert_array_equal(peer.until_close().pixels, expected)

    split()


def assert_images_or_a_reason(reply):
    assert reply.images or reply.errors or reply.texts
    assert all(np.isfinite(image.data).all() for image in reply.images)


def test_corrupt_bytes(watched):
    scan = small_scan(**TINY)
    stream, opening = tiny_stream(wire.ConfigText("default")), 13 + len(wire.encode(scan.header))
    size = len(wire.encode(scan.readouts[0]))
    # The fields of a readout's header, less its channel mask and user values, matter most.
    field = st.sampled_from([*range(40), *range(168, 262)])
    place = st.builds(lambda line, at: opening + line * size + at, st.integers(0, 7), field)

    @settings(max_examples=150)
    @given(st.dictionaries(place | st.integers(2, len(stream) - 1), st.integers(0, 255), min_size=1, max_size=4))
    def corrupt(changes):
        data = bytearray(stream)
        for index, value in changes.items():
            data[index] = value
        assert_images_or_a_reason(talk(watched.port, bytes(data), hang_up=True))

    corrupt()


def test_corrupt_headers(watched):
    scan = small_scan(**TINY)
    xml = scan.header.xml.decode()
    leaves = list(re.finditer(r"<(\w+)>[^<]*</\1>", xml))
    values = [
        "",
        "0",
        "-1",
        "1",
        "3",
        "2.5",
        "65535",
        "1e30",
        "1e-30",
        "nan",
        "inf",
        "9" * 400,
        "é",
        "<a/>",
        "&x;",
        None,
    ]

    @settings(max_examples=150)
    @given(st.dictionaries(st.integers(0, len(leaves) - 1), st.sampled_from(values), min_size=1, max_size=3))
    def corrupt(changes):
        text = xml
        for index, value in sorted(changes.items(), reverse=True):
            leaf = leaves[index]
            text = (
                text[: leaf.start()] + ("" if value is None else f"<{leaf[1]}>{value}</{leaf[1]}>") + text[leaf.end() :]
            )
        assert_images_or_a_reason(talk(watched.port, DEFAULT, wire.HeaderText(text.encode()), *scan.readouts, CLOSE))

    corrupt()


def test_corrupt_buckets_and_recon_data(watched, shared_data):
    names = ["b8_bucket_trajectory_echo", "b4_recondata_echo"]
    streams = [(shared_data / f"captures/{name}.gadgetron-to-gadget.bin").read_bytes() for name in names]

    @settings(max_examples=40)
    @given(st.sampled_from(streams), st.integers(0, 200), st.integers(1, 255))
    def corrupt(stream, offset, bits):
        data = bytearray(stream)
        data[stream.index(b"</ismrmrdHeader>") + 19 + offset] ^= bits
        reply = talk(watched.port, bytes(data), hang_up=True)
        assert_images_or_a_reason(reply)
        assert not reply.texts

    corrupt()


def test_any_json_and_any_config(watched):
    keys = st.sampled_from(
        ["parameters", "config", "stages", "outputs", "method", "auto", "sense.x", "flip", "scale", "x"]
    )
    atoms = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
    values = st.recursive(atoms, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(keys, inner, max_size=2))
    scan = small_scan(**TINY)

    @settings(max_examples=100)
    @given(
        st.just("default") | st.text("<>?/xml configurat\0é", max_size=30), st.dictionaries(keys, values, max_size=2)
    )
    def ask(config, document):
        text = wire.Text(json.dumps(document))
        assert_images_or_a_reason(talk(watched.port, wire.ConfigText(config), scan.header, text, *scan.readouts, CLOSE))

    ask()
