"""Servers on loopback, and a peer that decodes their answers with the `ismrmrd` and `gadgetron` packages."""

import io
import os
import re
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace

import ismrmrd
import numpy as np
from gadgetron.external import readers

from gadgets.mrd import wire
from pipelines.online.bounds import Budget
from pipelines.online.monitoring import Metrics
from pipelines.online.noise_store import NoiseStore
from pipelines.online.server import Server, listen, parse_networks
from pipelines.online.site import Site
from pipelines.synthesis import Protocol, SimulatedScan

LOOPBACK = "127.0.0.1"
# Only a guard against a hang. The first scan of a fresh checkout also compiles kernels.
PATIENCE = 600
CLOSE = b"\4\0"
SPARSETRON = [sys.executable, "-m", "pipelines.cli"]


@dataclass
class Reply:
    ids: list = field(default_factory=list)
    images: list = field(default_factory=list)
    readouts: list = field(default_factory=list)
    waveforms: list = field(default_factory=list)
    texts: list = field(default_factory=list)
    failures: list = field(default_factory=list)
    responses: list = field(default_factory=list)
    dependencies: list = field(default_factory=list)

    @property
    def errors(self):
        """The reasons given, in either dialect."""
        return [text for text in self.texts if "ERROR" in text] + self.failures

    @property
    def pixels(self):
        """(image, y, x) of a scan that must have ended well."""
        assert not self.errors
        assert self.ids[-1] == 4
        return np.stack([image.data[0, 0] for image in self.images])

    def read_one(self, source):
        """Add one message. A message that is cut short raises."""
        (identifier,) = struct.unpack("<H", source.read(2))
        self.ids.append(identifier)
        long_text = lambda: readers.read_byte_string(source, struct.Struct("<Q")).decode()  # noqa: E731
        if identifier == 1022:
            self.images.append(readers.read_image(source))
        elif identifier == 1008:
            self.readouts.append(readers.read_acquisition(source))
        elif identifier == 1026:
            self.waveforms.append(readers.read_waveform(source))
        elif identifier == 5:
            self.texts.append(readers.read_byte_string(source).decode())
        elif identifier == 7:
            self.responses.append((struct.unpack("<Q", source.read(8))[0], long_text()))
        elif identifier == 8:
            self.failures.append(long_text())
        elif identifier == 1019:
            self.dependencies.append(ismrmrd.Meta.deserialize(long_text()))
        else:
            assert identifier == 4
        return identifier


class _Exact:
    def __init__(self, file):
        self.file = file

    def read(self, count):
        data = self.file.read(count)
        assert len(data) == count, "the stream ended without a close, or inside a message"
        return data


def decode(data):
    reply, source = Reply(), _Exact(io.BytesIO(data))
    while reply.read_one(source) != 4:
        pass
    assert not source.file.read()
    return reply


class Peer:
    """One end of a connection, played by hand."""

    def __init__(self, connection):
        self.socket, self.reply = connection, Reply()
        connection.settimeout(PATIENCE)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._source = _Exact(connection.makefile("rb"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._source.file.close()
        self.socket.close()

    def send(self, *parts):
        self.socket.sendall(encoded(*parts))

    def until_images(self, count):
        while len(self.reply.images) < count:
            assert self.reply.read_one(self._source) != 4, self.reply.errors
        return self.reply

    def until_error(self):
        while not self.reply.errors:
            assert self.reply.read_one(self._source) != 4
        return self.reply

    def until_close(self):
        while self.reply.read_one(self._source) != 4:
            pass
        assert not self._source.file.read(), "bytes after the close"
        return self.reply


def connect(port, source=LOOPBACK):
    return Peer(socket.create_connection((LOOPBACK, port), PATIENCE, (source, 0)))


def talk(port, *parts, hang_up=False):
    """Send everything, then read to the close. `hang_up` ends our side of the stream first."""
    with connect(port) as peer:
        peer.send(*parts)
        if hang_up:
            peer.socket.shutdown(socket.SHUT_WR)
        return peer.until_close()


def encoded(*parts):
    return b"".join(part if isinstance(part, bytes) else wire.encode(part) for part in parts)


def gadget_config(**properties):
    """What Gadgetron sends to an external gadget."""
    entries = "".join(f'<property name="{name}" value="{value}"/>' for name, value in properties.items())
    return wire.ConfigText(f'<?xml version="1.0"?>\n<configuration>{entries}</configuration>')


DEFAULT = wire.ConfigName("default")


@cache
def small_scan(**changes):
    """A scan with `.header`, `.readouts`, `.body` (both and a close, as bytes) and `.header_naming(noise)`."""
    protocol = {"matrix": (32, 32), "coils": 4, "sampling": "regular", "acceleration": 2} | changes
    simulated = SimulatedScan(Protocol(**protocol), "lopsided")
    header, readouts = wire.HeaderText(simulated.xml.encode()), list(simulated.acquisitions())

    def header_naming(noise_id):
        end = "</measurementInformation>"
        parts = f"<dependencyType>Noise</dependencyType><measurementID>{noise_id}</measurementID>"
        xml = simulated.xml.replace(end, f"<measurementDependency>{parts}</measurementDependency>{end}")
        return wire.HeaderText(xml.encode())

    body = encoded(header, *readouts, CLOSE)
    return SimpleNamespace(
        simulated=simulated, header=header, readouts=readouts, body=body, header_naming=header_naming
    )


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.01)
    return value


@contextmanager
def serving(folder, *, allow=(), memory=4 << 30, **options):
    """A server in this process, with `.port`, `.server` and `.metric(name, **labels)`."""
    metrics = Metrics()
    site = Site(NoiseStore(folder / "noise"), Budget(memory), monitor=metrics, **options)
    server, listener = Server(site, parse_networks(allow)), listen(LOOPBACK, 0)
    metrics.watch(server)
    port = listener.getsockname()[1]
    thread = threading.Thread(target=server.run, args=(listener,), daemon=True)
    thread.start()

    def metric(name, **labels):
        return metrics.registry.get_sample_value(f"sparsetron_{name}", labels)

    try:
        yield SimpleNamespace(port=port, server=server, metrics=metrics, metric=metric)
    finally:
        server.stop()
        server.stop()
        thread.join(60)
        assert not thread.is_alive()


@contextmanager
def serve_process(folder, *options, environment=None, ready=True):
    """`sparsetron serve` on a free port, with `.process`, `.port`, `.log()` and `.logged(pattern)`."""
    path = folder / f"serve-{time.monotonic_ns()}.log"
    variables = os.environ | {"SPARSETRON_NOISE_DIR": str(folder / "noise"), "SPARSETRON_PORT": "0"}
    with path.open("wb") as file:
        command = [*SPARSETRON, "serve", *map(str, options)]
        process = subprocess.Popen(command, env=variables | (environment or {}), stdout=file, stderr=file)

    def logged(pattern):
        eventually(lambda: re.search(pattern, path.read_text()) or process.poll() is not None, PATIENCE)
        found = re.search(pattern, path.read_text())
        assert found, path.read_text()
        return found

    try:
        port = int(logged(r"Listening on \S+:(\d+)")[1]) if ready else None
        yield SimpleNamespace(process=process, port=port, log=path.read_text, logged=logged)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        process.wait()


def run_sparsetron(*arguments, **options):
    return subprocess.run([*SPARSETRON, *map(str, arguments)], capture_output=True, text=True, check=False, **options)


def stored_pixels(path, series="image_1"):
    """(image, y, x) of an output file, as the `ismrmrd` package reads it."""
    dataset = ismrmrd.Dataset(str(path), "dataset", create_if_needed=False)
    try:
        return np.stack([dataset.read_image(series, i).data[0, 0] for i in range(dataset.number_of_images(series))])
    finally:
        dataset.close()
