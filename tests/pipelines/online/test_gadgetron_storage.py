"""A noise scan that went through Gadgetron's own chain, and so lies in its storage service."""

import json
import re
import socket
import struct
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest

from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Flag
from gadgets.scan import NoiseScan
from pipelines.online import gadgetron_storage
from pipelines.online.noise_store import NoiseStore
from recon_core.metrics import relative_error
from tests.support.online import CLOSE, LOOPBACK, gadget_config, serving, small_scan, talk
from tests.support.scans import header

SCAN = small_scan()
NOISE = [readout for readout in SCAN.readouts if readout.head.flags & Flag.NOISE]


def filed(readouts, labels=()):
    """As NoiseAdjustGadget of Gadgetron 4.7.2 computes and writes it: Dᴴ D of (sample, coil), column by column."""
    samples = np.hstack([readout.data for readout in readouts]).T
    matrix = (samples.conj().T @ samples / (len(samples) - 1)).astype("<c8")
    dwell = readouts[0].head.sample_time_us
    record = json.dumps({"labels": list(labels), "noiseDwellTimeUs": dwell, "sampleCount": len(samples)}).encode()
    return b"SFNDAM" + struct.pack("<3I3Q", 1, 7, 2, *matrix.shape, len(record)) + matrix.tobytes("F") + record


@pytest.fixture
def service(monkeypatch):
    """It gives `.status` and `.content` to any question, and keeps the tags of each in `.asked`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            assert urlsplit(self.path).path == "/v1/blobs/data/latest"
            server.asked.append(dict(parse_qsl(urlsplit(self.path).query)))
            self.send_response(server.status)
            self.send_header("Location", self.path)
            self.end_headers()
            self.wfile.write(server.content)

    with HTTPServer((LOOPBACK, 0), Handler) as server:
        server.status, server.content, server.asked = 200, filed(NOISE), []
        monkeypatch.setenv("GADGETRON_STORAGE_ADDRESS", f"http://{LOOPBACK}:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def naming(noise, own="7_8_9_2", more=""):
    dependency = f"<dependencyType>Noise</dependencyType><measurementID>{noise}</measurementID>"
    ids = f"<measurementID>{own}</measurementID><measurementDependency>{dependency}</measurementDependency>"
    return parse_header(header(before=f"{more}<measurementInformation>{ids}</measurementInformation>"))


def test_it_reaches_the_solver(service, tmp_path):
    with serving(tmp_path) as node:
        reply = talk(node.port, gadget_config(), SCAN.header_naming("0_0_0_7"), *SCAN.readouts[len(NOISE) :], CLOSE)
        expected = talk(node.port, gadget_config(), SCAN.body).pixels
    assert reply.images[0].meta["SparsetronNoiseSource"] == "separate noise scan"
    assert relative_error(reply.pixels, expected) < 1e-4
    assert len(service.asked) == 1


@pytest.mark.parametrize(
    ("scan", "tags"),
    [
        (naming("7_8_9_1"), {"device": "7", "subject": "8", "session": "9", "measurement": "7_8_9_1"}),
        (naming("1"), {"device": "7", "subject": "8", "session": "9", "measurement": "7_8_9_1"}),
        (naming("4_5_6_1", "2"), {"device": "4", "subject": "5", "session": "6", "measurement": "4_5_6_1"}),
        (
            naming("1&amp;a=b", "2", "<subjectInformation><patientID>é /#?</patientID></subjectInformation>"),
            {"subject": "é /#?", "measurement": "1&a=b"},
        ),
    ],
)
def test_it_is_asked_for_under_gadgetrons_tags(service, tmp_path, scan, tags):
    service.content = filed(NOISE, "ABCD")
    assert NoiseStore(tmp_path).dependency(scan).coil_names == tuple("ABCD")
    assert service.asked == [tags | {"name": "noise_covariance"}]


def test_nothing_is_asked_without_a_patient_or_if_our_own_store_has_it(service, tmp_path):
    store = NoiseStore(tmp_path)
    assert store.dependency(naming("1", "2")) is None
    store.save("7_8_9_1", NoiseScan(np.eye(2), 5.0, 100))
    assert store.dependency(naming("7_8_9_1")).samples == 100
    assert not service.asked


@pytest.mark.parametrize(
    ("status", "content"),
    [
        *((status, b"") for status in (404, 500, 302)),
        *((200, content) for content in (b"other", filed(NOISE)[:60], filed(NOISE)[:-5])),
        *((200, re.sub(rb'(?<=%b": )[\d.]+' % key, b"1e999", filed(NOISE))) for key in (b"Us", b"Count")),
    ],
    ids=["missing", "failing", "moved", "foreign", "no matrix", "no record", "endless dwell", "endless count"],
)
def test_a_failure_is_logged_without_the_patient(service, tmp_path, caplog, status, content):
    service.status, service.content = status, content
    assert NoiseStore(tmp_path).dependency(naming("7_SECRET_9_1", "7_SECRET_9_2")) is None
    assert len(service.asked) == 1
    assert ("GADGETRON_STORAGE_ADDRESS" in caplog.text) == (status != 404)
    assert "SECRET" not in caplog.text


def test_a_service_that_is_down_does_not_fail_the_scan(tmp_path, caplog):
    with socket.socket() as closed:
        closed.bind((LOOPBACK, 0))
        store = NoiseStore(tmp_path, storage_address=f"http://{LOOPBACK}:{closed.getsockname()[1]}")
        assert store.dependency(naming("7_8_9_1")) is None
    assert "refused" in caplog.text


def test_an_answer_that_trickles_in_does_not_hold_the_scan(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(gadgetron_storage, "_SECONDS", 0.3)
    over, content = threading.Event(), filed(NOISE)

    def trickle():
        with listener.accept()[0] as connection:
            connection.recv(4096)
            connection.sendall(b"HTTP/1.0 200 OK\r\n\r\n")
            for byte in content:
                over.wait(0.05)
                connection.sendall(bytes([byte]))

    with socket.create_server((LOOPBACK, 0)) as listener:
        (thread := threading.Thread(target=trickle, daemon=True)).start()
        store = NoiseStore(tmp_path, storage_address=f"http://{LOOPBACK}:{listener.getsockname()[1]}")
        assert store.dependency(naming("7_8_9_1")) is None
        over.set()
        thread.join()
    assert "GADGETRON_STORAGE_ADDRESS" in caplog.text
