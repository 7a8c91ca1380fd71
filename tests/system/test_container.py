"""The built image, run by buildah as an engine would run it. `.ci/container` builds it and calls these tests."""

import http.client
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from pipelines.replay import replay
from tests.support.files import pixels_of
from tests.support.online import CLOSE, DEFAULT, LOOPBACK, PATIENCE, connect, eventually, small_scan, talk

IMAGE = os.environ.get("SPARSETRON_TEST_IMAGE")
USER = 10001
VOLUME = "/var/lib/sparsetron"
pytestmark = pytest.mark.skipif(not IMAGE, reason="needs the image that .ci/container builds")


def output(*command):
    ended = subprocess.run(command, capture_output=True, text=True, check=False, stdin=subprocess.DEVNULL)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout.strip()


@pytest.fixture(scope="module")
def container():
    name = output("buildah", "from", "--pull-never", IMAGE)
    try:
        # buildah has no read-only root. With these closed, the user can write to none of it, as a test below shows.
        output("buildah", "run", "--user", "0", name, "chmod", "0755", "/tmp", "/var/tmp", "/run/lock")
        config = json.loads(output("buildah", "inspect", "--type", "image", IMAGE))["Docker"]["config"]
        yield SimpleNamespace(name=name, config=config)
    finally:
        output("buildah", "rm", name)


@pytest.fixture
def volume():
    folder = Path(tempfile.mkdtemp())  # Not under tmp_path, which only its owner may enter.
    os.chown(folder, USER, USER)
    small_scan(slices=2).simulated.write(folder / "scan.h5")
    (folder / "scan.h5").chmod(0o644)
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    small_scan(slices=2).simulated.write(folder / "scan.h5")
    replay(folder / "scan.h5", folder / "images.h5")
    return pixels_of(folder / "images.h5")[:, 0, 0]


def inside(container, volume, *command, options=(), **variables):
    settings = [f"--env={name}={value}" for name, value in variables.items()]
    return ["buildah", "run", f"--volume={volume}:{VOLUME}", *settings, *options, container.name, *command]


def close_to(pixels, expected):
    """The image may have other releases of the libraries, and targets another CPU."""
    return np.linalg.norm(pixels - expected) < 1e-3 * np.linalg.norm(expected)


@contextmanager
def node(container, volume, log, **variables):
    """The image's default command. buildah shares the machine's network, so it gets free ports on loopback."""
    variables |= {"SPARSETRON_HOST": LOOPBACK, "SPARSETRON_METRICS_PORT": 0, "NUMBA_DEBUG_CACHE": 1}
    command = inside(container, volume, *container.config["Entrypoint"], *container.config["Cmd"], **variables)
    with log.open("wb") as file:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
    family = []
    try:
        eventually(lambda: "Monitoring on" in log.read_text() or process.poll() is not None, PATIENCE)
        assert process.poll() is None, log.read_text()
        family = psutil.Process(process.pid).children(recursive=True)
        (server,) = (child for child in family if child.name() == "sparsetron")
        metrics = int(re.search(r"Monitoring on \S+:(\d+)", log.read_text())[1])
        yield SimpleNamespace(process=process, server=server, metrics=metrics)
    finally:
        for member in family:
            if member.is_running():
                member.kill()
        process.kill()
        process.wait()


def status(port, path):
    connection = http.client.HTTPConnection(LOOPBACK, port, timeout=PATIENCE)
    try:
        connection.request("GET", path)
        return connection.getresponse().status
    finally:
        connection.close()


def test_the_image_serves_on_9002_and_its_user_can_write_only_to_the_volume(container, volume):
    assert "SPARSETRON_PORT=9002" in container.config["Env"] and "9002/tcp" in container.config["ExposedPorts"]
    assert list(container.config["Volumes"]) == [VOLUME]
    search = shlex.split("find / -xdev -writable ( -type d -o -type f ) -print -o -type d ! -readable -prune")
    writable = set(output(*inside(container, volume, *search)).split())
    assert VOLUME in writable and not {path for path in writable if not path.startswith((VOLUME, "/dev"))}


def test_the_node_turns_ready_serves_without_compiling_and_stops_after_its_scan(container, volume, expected, tmp_path):
    with socket.socket() as free:
        free.bind((LOOPBACK, 0))
        port = free.getsockname()[1]
    log, scan = tmp_path / "log", small_scan(slices=2)
    variables = {"SPARSETRON_PORT": port, "SPARSETRON_SAVE_RAW": f"{VOLUME}/raw"}
    with node(container, volume, log, **variables) as running:
        check = container.config["Healthcheck"]["Test"][1:]
        check = inside(container, volume, *check, SPARSETRON_METRICS_PORT=running.metrics)
        assert set(running.server.uids()) == {USER}
        assert status(running.metrics, "/healthz") == 200

        eventually(lambda: status(running.metrics, "/readyz") == 200, PATIENCE)
        assert "The kernels are ready" in log.read_text()
        assert close_to(talk(port, DEFAULT, scan.body).pixels, expected)
        output(*check)

        with connect(port) as peer:
            peer.send(DEFAULT, scan.header, *scan.readouts[:-2])
            peer.until_images(1)
            running.server.terminate()
            eventually(lambda: status(running.metrics, "/readyz") == 503)
            assert subprocess.run(check, stdin=subprocess.DEVNULL, check=False).returncode == 1
            peer.send(*scan.readouts[-2:], CLOSE)
            assert close_to(peer.until_close().pixels, expected)
        assert running.process.wait(PATIENCE) == 0

    assert "data loaded from" in log.read_text() and "data saved to" not in log.read_text()
    assert len(list((volume / "raw").iterdir())) == 2 and any((volume / "noise").iterdir())


def test_the_same_image_reconstructs_a_folder_under_another_user(container, volume, expected):
    os.chown(volume, 1234, 1234)
    command = *container.config["Entrypoint"], "recon", VOLUME, "-o", f"{VOLUME}/out", "--report", f"{VOLUME}/out"
    output(*inside(container, volume, *command, options=["--user=1234:1234"]))
    assert close_to(pixels_of(volume / "out/scan.h5")[:, 0, 0], expected)
    assert (volume / "out/scan.html").stat().st_uid == 1234


def test_another_cpu_compiles_its_own_kernels_once(container, volume, expected):
    command = *container.config["Entrypoint"], "recon", f"{VOLUME}/scan.h5", "-o", f"{VOLUME}/images.h5"
    command = inside(container, volume, *command, NUMBA_CPU_NAME="generic", NUMBA_DEBUG_CACHE=1)
    assert "data saved to" in output(*command)
    assert close_to(pixels_of(volume / "images.h5")[:, 0, 0], expected)
    assert "data saved to" not in output(*command)
