"""Every fault ends in a reason, a close and a release, and leaves the server serving."""

import errno
import logging
import os
import re
import socket
import struct
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from gadgets.mrd import wire
from gadgets.mrd.messages import AcquisitionHeader, Flag
from pipelines.online import spool
from pipelines.online.server import is_allowed, parse_networks
from pipelines.replay import reconstruct_file
from recon_core import InputError
from tests.support.faults import DIALECTS, TINY, assert_still_serving, tiny_stream, watched_server
from tests.support.online import CLOSE, DEFAULT, connect, eventually, gadget_config, serving, small_scan, talk


@pytest.fixture
def watched(tmp_path, caplog):
    with watched_server(tmp_path, caplog) as node:
        yield node


def header_with(old, new):
    return wire.HeaderText(small_scan().header.xml.replace(old, new))


@DIALECTS
@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        ([small_scan().header, b"\x39\x30"], "id 12345"),
        ([b"\3\0\xff\xff\xff\xff"], "limit is 16 MiB"),
        ([wire.HeaderText(b"Dummy XML header")], "header"),
        ([small_scan().readouts[0]], "where the MRD header belongs"),
        ([small_scan().header, small_scan().header], "middle of the scan"),
        ([small_scan().header, b"\xf0\3", AcquisitionHeader(active_channels=4096).to_bytes()], "256 coils"),
        ([small_scan().header, b"\xf0\3", AcquisitionHeader(flags=1 << 53).to_bytes()], "compressed"),
        ([small_scan().header, b"\x1a\4", struct.pack("<13Q", 10**7, *[0] * 12)], "limit for one message"),
        ([wire.HeaderText(re.sub(rb"<([xyz])>\d+<", rb"<\1>2000<", small_scan().header.xml))], "voxels"),
        ([header_with(b"<y>32</y>", b"<y>60000</y>")], "60000"),
        ([header_with(b"<z>1</z>", b"<z>4000</z>"), small_scan(coils=64).readouts[-1]], "memory limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_comes_at_once_with_no_more_input(watched, config, error_id, parts, reason):
    reply = talk(watched.port, config, *parts)
    assert reply.ids[-2:] == [error_id, 4]
    assert reason in reply.errors[0]


def test_the_limits_are_above_real_scans(tmp_path):
    xml = re.sub(rb"<([yz])>\d+<", rb"<\1>512<", small_scan().header.xml)
    xml = xml.replace(b"<x>64<", b"<x>1024<").replace(b"<x>32<", b"<x>512<")
    line = replace(small_scan().readouts[-1], data=np.ones((128, 1024), np.complex64))
    with serving(tmp_path, memory=1 << 42) as node:
        reply = talk(node.port, gadget_config(stages="sort,whiten"), wire.HeaderText(xml), line, CLOSE)
    assert reply.ids == [1008, 4]


@DIALECTS
def test_imaging_data_that_gives_no_image_is_a_failure_that_the_peer_hears_of(watched, config, error_id):
    scan = small_scan()
    navigators = [replace(each, head=each.head._replace(flags=Flag.NAVIGATION)) for each in scan.readouts]
    reply = talk(watched.port, config, scan.header, *navigators, CLOSE)
    assert reply.ids[-2:] == [error_id, 4]
    assert "navigat" in reply.errors[0].lower()


def test_the_reason_survives_a_peer_that_keeps_sending(watched):
    assert "id 12345" in talk(watched.port, DEFAULT, b"\x39\x30", bytes(30 << 20)).errors[0]


@DIALECTS
@pytest.mark.parametrize("fault", ["raise KeyError('lost')", "raise SystemExit(3)", "raise MemoryError"])
def test_a_gadget_that_dies_ends_in_error_close_and_release(node, site_gadget, config, error_id, fault):
    site_gadget("default", f"def gadget(messages, scan):\n    yield next(iter(messages))\n    {fault}")
    scan = small_scan(noise_scan=False)
    reply = talk(node.port, config, scan.header, *scan.readouts[:3])  # The scanner is still running: no close.
    assert reply.ids[-2:] == [error_id, 4]
    assert re.search("KeyError|SystemExit|out of memory", reply.errors[0])
    eventually(lambda: not node.server.sessions and node.metric("memory_reserved_bytes") == 0)


def test_a_gadget_that_is_stuck_does_not_hang_the_scan(tmp_path, site_gadget):
    release = tmp_path / "release"
    loop = f"    while not os.path.exists({str(release)!r}):\n        time.sleep(0.05)\n"
    site_gadget("stuck", f"import os, time\ndef gadget(messages, scan):\n{loop}    yield from messages")
    with serving(tmp_path, idle_timeout=0.3) as node:
        assert "no progress" in talk(node.port, wire.ConfigName("stuck"), small_scan().body).errors[0]
        release.touch()


@pytest.mark.parametrize(
    ("length", "reason"),
    [(0, "Nothing arrived for 0.3 s"), (1, "stalled"), (1026, "for 0.3 s"), (-100, "stalled"), (-2, "for 0.6 s")],
)
def test_a_peer_that_stalls(tmp_path, length, reason):
    with serving(tmp_path, timeout=0.3, idle_timeout=0.6) as node:
        assert reason in talk(node.port, tiny_stream()[:length]).errors[0]
        assert node.metric("failures_total", kind="timeout") == 1


def test_a_scan_may_pause_for_longer_than_a_message_may_stall(tmp_path):
    scan = small_scan(**TINY)
    with serving(tmp_path, timeout=0.3) as node, connect(node.port) as peer:
        peer.send(DEFAULT, scan.header, *scan.readouts[:4])
        time.sleep(1)
        peer.send(*scan.readouts[4:], CLOSE)
        assert len(peer.until_close().pixels) == 1


def test_a_trickle_does_not_hold_a_connection(tmp_path):
    with serving(tmp_path, timeout=0.5) as node, connect(node.port) as peer:
        for byte in wire.encode(DEFAULT)[:500]:
            if node.metric("failures_total", kind="timeout"):
                break
            peer.send(bytes([byte]))
            time.sleep(0.1)
        else:
            pytest.fail("the server kept waiting")
        assert "stalled" in peer.until_error().errors[0]


def test_a_peer_that_never_reads_fills_bounded_queues_and_is_dropped(tmp_path):
    scan = small_scan(noise_scan=False)
    line = wire.encode(replace(scan.readouts[0], data=np.ones((4, 4096), np.complex64)))
    with serving(tmp_path, memory=256 << 20, timeout=1.0) as node, connect(node.port) as peer:
        peer.send(gadget_config(stages="sort"), scan.header)
        sent, deepest = 0, 0
        with suppress(ConnectionError):
            while sent < 200 << 20:
                peer.send(line)
                sent += len(line)
                deepest = max(deepest, node.metric("queue_bytes"))
        assert sent < 100 << 20
        assert 0 < deepest <= node.server.site.queue_bytes
        assert eventually(lambda: node.metric("failures_total", kind="timeout")) == 1
        assert_still_serving(node)


def test_a_solve_stops_when_its_peer_is_gone(node):
    scan = small_scan(matrix=(64, 64), slices=40)
    with connect(node.port) as peer:
        peer.send(gadget_config(iterations=5000, tolerance=0), scan.header, *scan.readouts)
        eventually(lambda: node.metric("readouts_total") == len(scan.readouts))
        peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert eventually(lambda: node.metric("failures_total", kind="disconnect")) == 1
    assert_still_serving(node)
    assert node.metric("images_total") < 10


@DIALECTS
def test_one_connection_too_many_is_refused_and_the_others_go_on(tmp_path, config, error_id):
    with serving(tmp_path, max_connections=1) as node:
        with connect(node.port) as first:
            first.send(tiny_stream()[:-2])
            first.until_images(1)
            refused = talk(node.port, tiny_stream(config))
            assert refused.ids == [error_id, 4]
            assert "limit of 1 connections" in refused.errors[0]
            first.send(CLOSE)
            assert len(first.until_close().pixels) == 1
        for _ in range(20):  # The place is free by the time a client has its close.
            assert not talk(node.port, tiny_stream()).errors


def test_scans_share_the_memory_limit(tmp_path):
    scan = small_scan()
    with serving(tmp_path) as node, connect(node.port) as peer:
        peer.send(DEFAULT, scan.body[:-2])
        needed = int(eventually(lambda: node.metric("memory_reserved_bytes")))
    with serving(tmp_path, memory=needed * 3 // 2, timeout=0.5) as node:
        with connect(node.port) as first:
            first.send(DEFAULT, scan.body[:-2])
            first.until_images(1)
            assert "other scans" in talk(node.port, DEFAULT, scan.body).errors[0]
            first.send(CLOSE)
            first.until_close()
        assert len(talk(node.port, DEFAULT, scan.body).pixels) == 1


def test_only_listed_networks_are_served(tmp_path):
    with serving(tmp_path, allow=["127.0.0.2/31"]) as node:
        with connect(node.port, source="127.0.0.1") as stranger:
            assert stranger.socket.recv(1) == b""
        with connect(node.port, source="127.0.0.3") as scanner:
            scanner.send(tiny_stream())
            assert len(scanner.until_close().pixels) == 1
        assert node.metric("failures_total", kind="denied") == 1


def test_allow_lists():
    networks = parse_networks(["127.0.0.9/30, ::1"])
    assert [is_allowed(host, networks) for host in ("127.0.0.10", "::ffff:127.0.0.8", "::1", "127.0.0.1")] == [
        1,
        1,
        1,
        0,
    ]
    for bad in ("localhost", ","):
        with pytest.raises(InputError, match="--allow"):
            parse_networks([bad])


def test_a_probe_of_the_port_is_no_failure(node, caplog):
    assert talk(node.port, hang_up=True).ids == [4]
    assert node.metric("scans_total", outcome="failed") == 0
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def replayed(folder):
    (path,) = folder.iterdir()
    assert path.stat().st_mode & 0o777 == 0o600
    return np.stack([image.data[0, 0] for image in reconstruct_file(path)[0]])


def test_the_raw_data_of_a_refused_scan_are_saved_whole(tmp_path):
    scan = small_scan(slices=2)
    with serving(tmp_path, save_raw=tmp_path / "raw") as node, connect(node.port) as peer:
        peer.send(gadget_config(weight="heavy"))
        assert "weight" in peer.until_error().errors[0]
        peer.send(scan.body)
        peer.until_close()
    with serving(tmp_path) as node:
        np.testing.assert_array_equal(replayed(tmp_path / "raw"), talk(node.port, DEFAULT, scan.body).pixels)


@pytest.mark.parametrize("name", ["b4_recondata_echo", "b7_bucket_waveforms_echo"])
def test_a_spool_of_compound_messages_replays(tmp_path, shared_data, name):
    stream = (shared_data / f"captures/{name}.gadgetron-to-gadget.bin").read_bytes()
    with serving(tmp_path, save_raw=tmp_path / "raw") as node:
        pixels = talk(node.port, stream).pixels
    np.testing.assert_array_equal(replayed(tmp_path / "raw"), pixels)


@DIALECTS
def test_a_full_disk_is_reported_and_costs_no_image(tmp_path, monkeypatch, config, error_id):
    def write(descriptor, data):
        if os.fstat(descriptor).st_size > 5000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return os.write(descriptor, data[:1000])

    with serving(tmp_path, save_raw=tmp_path / "raw") as node:
        with monkeypatch.context() as patch:
            patch.setattr(spool, "os", type("os", (), vars(os) | {"write": write}))
            reply = talk(node.port, config, small_scan(slices=2).body)
        assert reply.ids[-3:] == [1022, error_id, 4]
        assert len(reply.images) == 2
        assert "No space left" in reply.errors[0]
        assert node.metric("failures_total", kind="storage") == 1
        assert node.metric("scans_total", outcome="ok") == 1 and not node.metric("scans_total", outcome="failed")
        assert_still_serving(node)


def test_a_noise_scan_that_cannot_be_stored_is_a_failure_but_an_imaging_scan_is_not(tmp_path):
    (tmp_path / "noise").write_text("a file in the folder's place")
    scan = small_scan()
    noise = [readout for readout in scan.readouts if readout.head.flags & Flag.NOISE]
    with serving(tmp_path) as node:
        assert "could not be stored" in talk(node.port, DEFAULT, scan.header, *noise, CLOSE).errors[0]
        assert len(talk(node.port, DEFAULT, scan.body).pixels) == 1


def test_a_server_that_cannot_start_a_thread_says_so(node, monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    with monkeypatch.context() as patch:
        patch.setattr("pipelines.online.session.start_thread", refuse)
        assert "another thread" in talk(node.port, tiny_stream()).errors[0]
    assert_still_serving(node)


def test_a_slice_that_contradicts_its_layout_is_labelled_and_the_scan_goes_on(node):
    scan = small_scan(slices=3, matrix=(64, 64), calibration=24)
    readouts = [
        replace(one, data=one.data[:, ::-1]) if one.head.slice == 1 and one.head.kspace_encode_step_1 % 2 else one
        for one in scan.readouts
    ]
    reply = talk(node.port, DEFAULT, scan.header, *readouts, CLOSE)
    assert not reply.errors
    assert ["SUSPECT" in image.attribute_string for image in reply.images] == [False, True, False]
    assert node.metric("degraded_images_total", reason="suspect") == 1
