"""The monitoring port and the JSON log of a real server, and a real Prometheus that scrapes it."""

import json
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from gadgets.mrd import wire
from gadgets.mrd.messages import Flag
from pipelines.chain import STAGES
from tests.support.online import CLOSE, DEFAULT, LOOPBACK, connect, eventually, serve_process, small_scan, talk

SCAN = small_scan(slices=2)
PATIENT = wire.HeaderText(
    SCAN.header_naming("45_77123_3_19").xml.replace(b">Phantom<", b">Doe^Jane<").replace(b">phantom<", b">77123<")
)
NOISE = [readout for readout in SCAN.readouts if readout.head.flags & Flag.NOISE]


def get(port, path):
    connection = HTTPConnection(LOOPBACK, port, timeout=60)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except ConnectionError:
        return None, ""
    finally:
        connection.close()


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """A server that has had three good scans, a noise scan, two failures and a query."""
    variables = {"SPARSETRON_METRICS_PORT": "0", "SPARSETRON_LOG_FORMAT": "json", "SPARSETRON_METHOD": "sense"}
    with serve_process(tmp_path_factory.mktemp("monitored"), environment=variables) as node:
        replies = [talk(node.port, DEFAULT, PATIENT, *SCAN.readouts[len(NOISE) :], CLOSE) for _ in range(3)]
        talk(node.port, DEFAULT, PATIENT, *NOISE, CLOSE)
        talk(node.port, wire.ConfigName('nothing\n{"level": "forged"}'), PATIENT, CLOSE)
        talk(node.port, DEFAULT, PATIENT, SCAN.readouts[0], hang_up=True)
        talk(node.port, wire.Query(1, "gadgetron::version"), CLOSE)
        yield SimpleNamespace(**vars(node), replies=replies, monitoring=int(node.logged(r"Monitoring on \S+:(\d+)")[1]))


@contextmanager
def prometheus(folder, target):
    """Gives a function that evaluates PromQL."""
    job = {"job_name": "sparsetron", "scrape_interval": "1s", "static_configs": [{"targets": [f"{LOOPBACK}:{target}"]}]}
    (folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    options = [f"--web.listen-address={LOOPBACK}:{port}", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    process = subprocess.Popen(["prometheus", *options], cwd=folder, stderr=subprocess.DEVNULL)

    def query(expression):
        status, body = get(port, f"/api/v1/query?query={quote(expression)}")
        return [float(each["value"][1]) for each in json.loads(body)["data"]["result"]] if status == 200 else []

    try:
        yield query
    finally:
        process.kill()
        process.wait()


@pytest.mark.skipif(not shutil.which("prometheus"), reason="no prometheus on PATH")
def test_prometheus_counts_the_scans_that_were_sent(node, tmp_path):
    with prometheus(tmp_path, node.monitoring) as query:
        eventually(lambda: query("up") == [1], 120)
        expected = {
            'sparsetron_scans_total{outcome="ok"}': 3,
            'sparsetron_scans_total{outcome="no_images"}': 1,
            'sparsetron_scans_total{outcome="failed"}': 2,
            'sparsetron_failures_total{kind="input"}': 1,
            'sparsetron_failures_total{kind="disconnect"}': 1,
            "sum(sparsetron_failures_total)": 2,
            "sparsetron_readouts_total": 3 * (len(SCAN.readouts) - len(NOISE)) + len(NOISE) + 1,
            "sparsetron_images_total": 6,
            "sparsetron_image_latency_seconds_count": 6,
            "count(sparsetron_stage_seconds_total > 0)": len(STAGES),
            "sparsetron_queue_depth": 0,
            "sparsetron_connections": 0,
            "sparsetron_ready": 1,
        }
        assert {expression: query(expression) for expression in expected} == {k: [v] for k, v in expected.items()}
        assert query("sparsetron_image_latency_seconds_sum")[0] > 0


def test_every_log_line_is_json_and_each_scan_has_one_id(node):
    entries = [json.loads(line) for line in node.log().splitlines()]
    endings = [entry for entry in entries if "outcome" in entry]
    assert [entry["outcome"] for entry in endings] == ["ok", "ok", "ok", "no_images", "failed", "failed"]
    assert len({entry["scan"] for entry in endings}) == 6
    about_noise = [entry["scan"] for entry in entries if "noise scan" in entry["message"]]  # Said by a gadget.
    assert about_noise == [entry["scan"] for entry in endings[:3]]


def test_logs_and_metrics_hold_no_patient_details(node):
    for text in (node.log(), get(node.monitoring, "/metrics")[1]):
        assert "Doe" not in text
        assert "45_77123" not in text


def test_settings_come_from_the_environment(node):
    assert node.replies[0].images[0].meta["SparsetronMethod"] == "sense"


def test_it_is_healthy_from_the_start_and_ready_only_while_it_takes_scans(tmp_path):
    gate = tmp_path / "gate"
    # Holds the server at the point where it is compiling.
    (tmp_path / "sitecustomize.py").write_text(
        "import os, time\nfrom pipelines.online import warmup\n"
        f"def wait():\n    while not os.path.exists({str(gate)!r}):\n        time.sleep(0.05)\n"
        "warmup.warm_up = wait\n"
    )
    with serve_process(tmp_path, "--metrics-port", 0, environment={"PYTHONPATH": str(tmp_path)}, ready=False) as node:
        monitoring = int(node.logged(r"Monitoring on \S+:(\d+)")[1])

        def states():
            return [get(monitoring, path)[0] for path in ("/healthz", "/readyz", "/other")]

        assert states() == [200, 503, 404]
        assert "Listening" not in node.log()
        gate.touch()
        port = int(node.logged(r"Listening on \S+:(\d+)")[1])
        assert states() == [200, 200, 404]
        with connect(port) as peer:
            peer.send(DEFAULT, SCAN.body[:-2])
            peer.until_images(2)
            node.process.send_signal(signal.SIGTERM)
            node.logged("Stopping")
            assert states() == [200, 503, 404]
            peer.send(CLOSE)
            assert len(peer.until_close().pixels) == 2
        assert node.process.wait(60) == 0
