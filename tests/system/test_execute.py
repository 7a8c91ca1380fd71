"""Started as Gadgetron starts an external gadget, against a stand-in and, where there is one, a real Gadgetron."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
import pytest

from gadgets.mrd import wire
from gadgets.mrd.messages import Flag
from pipelines.configuration import load_pipeline
from pipelines.online.request import chain_files
from pipelines.replay import reconstruct_file
from recon_core.metrics import relative_error
from tests.support.online import (
    CLOSE,
    LOOPBACK,
    PATIENCE,
    Peer,
    decode,
    encoded,
    gadget_config,
    run_sparsetron,
    serving,
    small_scan,
    stored_pixels,
    talk,
)
from tests.support.scans import rss, run

EXTERNAL = ElementTree.parse(chain_files()["sparsetron_execute"]).find("stream/external")
CONFIG = wire.ConfigText(ElementTree.tostring(EXTERNAL.find("configuration"), encoding="unicode"))


@contextmanager
def started_gadget(folder, status=0, **variables):
    """Gadgetron's side of the link. The gadget must then exit by itself, cleanly, having printed nothing."""
    execute = EXTERNAL.find("execute")
    environment = os.environ | {"SPARSETRON_NOISE_DIR": str(folder / "noise")} | variables
    with socket.create_server((LOOPBACK, 0)) as listener, (folder / "log").open("w") as log:
        listener.settimeout(PATIENCE)
        port = str(listener.getsockname()[1])
        command = [sys.executable, "-m", "gadgetron", port, execute.get("name"), execute.get("target")]
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=log)
        try:
            with Peer(listener.accept()[0]) as peer:
                yield peer
                # Gadgetron waits for the process before it closes the socket.
                assert process.communicate(timeout=25) == (b"", None)
                assert process.returncode == status
        finally:
            process.kill()
            process.wait()


def execute(folder, *parts, hang_up=False, **variables):
    with started_gadget(folder, **variables) as peer:
        peer.send(*parts)
        if hang_up:
            peer.socket.shutdown(socket.SHUT_WR)
        reply = peer.until_close()
    assert "Traceback" not in (folder / "log").read_text()
    return reply


def test_captured_bytes_give_the_pixels_of_serve_and_recon(shared_data, tmp_path):
    with (shared_data / "captures/b1_acquisitions.gadgetron-to-gadget.bin").open("rb") as file:
        wire.read_message(file)
        stream = encoded(CONFIG, file.read())
    reply = execute(tmp_path, stream)
    assert reply.ids == [1022, 1022, 4]
    assert len((tmp_path / "log").read_text().splitlines()) < 10  # The package turns on every library's debug log.

    with serving(tmp_path) as node:
        np.testing.assert_array_equal(reply.pixels, talk(node.port, stream).pixels)
    assert not run_sparsetron(
        "recon", shared_data / "captures/inputs/sl64_wave.h5", "-o", tmp_path / "out.h5"
    ).returncode
    np.testing.assert_array_equal(reply.pixels, stored_pixels(tmp_path / "out.h5"))


def test_an_image_leaves_while_the_scan_is_still_open(tmp_path):
    scan = small_scan()
    with started_gadget(tmp_path) as peer:
        peer.send(CONFIG, scan.header, *scan.readouts)
        peer.until_images(1)
        peer.send(CLOSE)
        assert relative_error(peer.until_close().pixels, scan.simulated.truth(whitened=True)) < 0.1
    assert "ERROR" not in (tmp_path / "log").read_text()


def test_a_bucket_that_the_gadgetron_package_cannot_read(shared_data, tmp_path):
    stream = (shared_data / "captures/b7_bucket_waveforms_echo.gadgetron-to-gadget.bin").read_bytes()
    with serving(tmp_path) as node:
        np.testing.assert_array_equal(execute(tmp_path, stream).pixels, talk(node.port, stream).pixels)


def test_noise_and_raw_data_outlive_the_process(tmp_path):
    scan = small_scan()
    noise = [readout for readout in scan.readouts if readout.head.flags & Flag.NOISE]
    assert execute(tmp_path, CONFIG, scan.header, *noise, CLOSE).ids == [4]
    header = scan.header_naming("0_0_0_1")
    raw = tmp_path / "raw"
    reply = execute(tmp_path, CONFIG, header, *scan.readouts[len(noise) :], CLOSE, SPARSETRON_SAVE_RAW=str(raw))
    assert reply.images[0].meta["SparsetronNoiseSource"] == "separate noise scan"
    assert relative_error(reply.pixels, scan.simulated.truth(whitened=True)) < 0.1
    (spool,) = raw.iterdir()
    assert reconstruct_file(spool)[1].readouts.total() == len(scan.readouts) - len(noise)


@pytest.mark.parametrize(
    ("config", "cut", "variables", "reason"),
    [
        (gadget_config(wieght=1), None, {}, "Did you mean 'weight'"),
        (CONFIG, -1000, {}, "cut off"),
        (CONFIG, None, {"SPARSETRON_MEMORY_LIMIT": "lots"}, "SPARSETRON_MEMORY_LIMIT"),
    ],
    ids=["property", "end of file", "environment"],
)
def test_a_failure_reaches_gadgetron_as_an_error_message(tmp_path, config, cut, variables, reason):
    reply = execute(tmp_path, config, small_scan().body[:cut], hang_up=bool(cut), **variables)
    assert reply.ids == [8, 4]
    assert reason in reply.failures[0]


def test_a_broken_installation_is_reported_too(tmp_path):
    (tmp_path / "pydantic.py").write_text("raise ImportError('pydantic is broken')")
    with started_gadget(tmp_path) as peer:
        peer.send(CONFIG, small_scan().body)
        assert "pydantic is broken" in peer.until_close().failures[0]


def test_the_installed_guard_ends_the_process_if_gadgetron_refuses_the_header(tmp_path):
    """Without it the process spins. Gadgetron puts its Python folder on the path, and may hide a file there."""
    ours, hidden = tmp_path / "share/gadgetron/python", tmp_path / "hidden"
    (tmp_path / "share/gadgetron/config").mkdir(parents=True)
    hidden.mkdir()
    (hidden / "sitecustomize.py").write_text("import sys; print('also run', file=sys.stderr)")
    for _ in ("install", "upgrade"):
        done = run_sparsetron("chains", "--install", env=os.environ | {"GADGETRON_HOME": str(tmp_path)})
        assert done.stdout.splitlines()[-1] == str(ours / "sitecustomize.py")
    path = os.pathsep.join([str(ours), str(hidden), os.environ.get("PYTHONPATH", "")])
    with started_gadget(tmp_path, status=1, PYTHONPATH=path) as peer:
        peer.send(CONFIG)
        peer.socket.shutdown(socket.SHUT_WR)
    assert all(words in (tmp_path / "log").read_text() for words in ("<version>", "also run"))
    assert execute(tmp_path, CONFIG, small_scan().body, PYTHONPATH=path).ids == [1022, 4]

    (ours / "sitecustomize.py").write_text("the site's own")
    done = run_sparsetron("chains", "--install", "--force", env=os.environ | {"GADGETRON_HOME": str(tmp_path)})
    assert "was kept" in done.stdout
    assert (ours / "sitecustomize.py").read_text() == "the site's own"


def test_the_online_path_needs_nothing_of_the_ismrmrd_package(tmp_path):
    """So no release of it, old or new, can break the reading or the sending of a message."""
    script = """
import io, sys
sys.modules["ismrmrd"] = sys.modules["gadgetron"] = None
from pathlib import Path
from gadgets.mrd import wire
from pipelines.online import client, monitoring, options, server, warmup
from pipelines.online.logs import start_thread

listener = server.listen("127.0.0.1", 0)
node = server.Server(options.read_options(noise_dir=Path(sys.argv[1])).site({}))
start_thread("server", lambda: node.run(listener))
images = client.exchange_scan(*listener.getsockname(), wire.read_messages(sys.stdin.buffer), 600, str)
sys.stdout.buffer.write(b"".join(map(wire.encode, [*images, wire.Close()])))
"""
    stream = encoded(wire.ConfigName("default"), small_scan().body)
    done = subprocess.run([sys.executable, "-c", script, tmp_path], input=stream, capture_output=True, check=True)
    assert relative_error(decode(done.stdout).pixels, small_scan().simulated.truth(whitened=True)) < 0.1


@pytest.mark.skipif(not shutil.which("gadgetron"), reason="no gadgetron on PATH")
@pytest.mark.parametrize("noise_scan", [True, False])
@pytest.mark.parametrize("chain", chain_files())
def test_inside_a_real_gadgetron(tmp_path, chain, noise_scan):
    sampling = "full" if chain == "sparsetron_whitening" else "regular"  # Which ends in a plain FFT.
    scan = small_scan(matrix=(64, 64), coils=8, sampling=sampling, noise_scan=noise_scan)
    (tmp_path / "in.mrd").write_bytes(scan.body)
    environment = os.environ | {
        "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]),  # noqa: PTH120
        "SPARSETRON_NOISE_DIR": str(tmp_path / "noise"),
    }
    with serving(tmp_path) as node:
        config = tmp_path / "chain.xml"
        config.write_text(chain_files()[chain].read_text().replace('"9020"', f'"{node.port}"'))
        files = ["-c", config, "-i", tmp_path / "in.mrd", "-o", tmp_path / "out.mrd"]
        noise = ["--parameter", f"noisecovarianceout={tmp_path / 'covariance'}"]
        command = ["gadgetron", "--from_stream", "--disable_storage", "true", *files, *noise]
        subprocess.run(command, env=environment, check=True, timeout=PATIENCE)
    with (tmp_path / "out.mrd").open("rb") as file:
        wire.read_message(file)  # Gadgetron repeats the header.
        pixels = decode(file.read()).pixels
    preset = load_pipeline("gadgetron" if chain == "sparsetron_generic_cartesian" else "default")
    expected = reconstruct_file(tmp_path / "in.mrd", preset)[0][0].data[0]
    if chain == "sparsetron_whitening":
        lines = run(scan.simulated.xml, scan.readouts, ["whiten"])[0]
        expected = rss(np.stack([line.data for line in lines], axis=1)[None])[..., 32:96]
    assert relative_error(pixels.astype(float), expected.astype(float)) < 1e-3
