"""What an operator relies on: one way to read settings, outputs that claim only what was done, and a full disk."""

import errno
import http.client
import json
import os
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from gadgets.mrd import wire
from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Image, ImageHeader
from pipelines.cli import main
from pipelines.configuration import Pipeline
from pipelines.online import spool
from pipelines.online.monitoring import monitoring_port
from pipelines.online.options import read_options
from pipelines.synthesis import write_hdf5
from pipelines.writers import open_output
from recon_core import InputError
from tests.support.online import DEFAULT, LOOPBACK, PATIENCE, eventually, serving, small_scan, stored_pixels, talk


@pytest.fixture
def raw(tmp_path):
    scan = small_scan()
    write_hdf5(tmp_path / "raw.h5", re.sub(r"(?<=<patientName>)[^<]*", "SECRET", scan.simulated.xml), scan.readouts)
    return tmp_path / "raw.h5"


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return ended.value.code


def recorded_settings(path):
    return json.loads(re.search(rb"SparsetronSettings</name><value>(.*?)</value>", path.read_bytes())[1])


def test_send_reads_settings_as_recon_does(tmp_path, raw, monkeypatch):
    (tmp_path / "own.toml").write_text(
        'method = "lasal"\nweight = 5\nscale = 2\nvirtual-coils = 2\n[lasal]\nsweeps = 2'
    )
    variables = {"PIPELINE": tmp_path / "own.toml", "WEIGHT": 3, "ITERATIONS": 9, "VIRTUAL_COILS": 4}
    with serving(tmp_path) as node:
        for name, value in variables.items():
            monkeypatch.setenv(f"SPARSETRON_{name}", str(value))
        options = "--set", "iterations=4", "--set", "virtual-coils=3"
        assert run("recon", raw, "-o", tmp_path / "here.h5", *options) == 0
        # The server shares this process, and must not see the client's environment.
        monkeypatch.setattr("pipelines.online.site.Site.pipeline", lambda *_: Pipeline())
        assert run("send", raw, "-o", tmp_path / "there.h5", "--port", node.port, *options) == 0
    expected = {"method": "lasal", "weight": 3, "scale": 2, "iterations": 4, "virtual_coils": 3}
    for name in ("here.h5", "there.h5"):
        assert expected.items() <= recorded_settings(tmp_path / name).items()
        assert int(recorded_settings(tmp_path / name)["parameters"]["lasal"]["sweeps"]) == 2
    np.testing.assert_array_equal(stored_pixels(tmp_path / "there.h5"), stored_pixels(tmp_path / "here.h5"))


@pytest.mark.parametrize("name", ["site.toml", "site.conf"])
def test_send_works_in_the_environment_of_a_server_with_its_own_gadget(tmp_path, raw, monkeypatch, capsys, name):
    (tmp_path / "own.py").write_text("def gadget(messages, scan):\n    scan.journal.warn('OWN')\n    return messages")
    (preset := tmp_path / name).write_text('stages = ["own.py:gadget", "default"]')
    with serving(tmp_path, default=str(preset)) as node:
        command = "send", raw, "-o", tmp_path / "out.h5", "--port", node.port
        assert run(*command, "--pipeline", preset) == 1
        assert "only a preset on the server" in capsys.readouterr().err
        monkeypatch.setenv("SPARSETRON_PIPELINE", str(preset))
        assert run(*command) == 0
    assert "cannot be sent" in capsys.readouterr().err and b"OWN" in (tmp_path / "out.h5").read_bytes()


def test_send_names_the_variable_that_is_wrong(tmp_path, raw, node, monkeypatch, capsys):
    monkeypatch.setenv("SPARSETRON_WEIGHT", "heavy")
    assert run("send", raw, "-o", tmp_path / "out.h5", "--port", node.port) == 1
    assert "SPARSETRON_WEIGHT" in capsys.readouterr().err


@pytest.mark.parametrize("asker", ["nobody", "client", "server"])
def test_a_file_says_anonymize_exactly_when_the_patient_is_left_out(tmp_path, raw, asker):
    with serving(tmp_path, overrides={"anonymize": asker == "server"}) as node:
        options = ["--set", "anonymize=true"] * (asker == "client")
        assert run("send", raw, "-o", tmp_path / "out.h5", "--port", node.port, *options) == 0
    assert (b"SECRET" in (tmp_path / "out.h5").read_bytes()) == (asker == "nobody")
    assert recorded_settings(tmp_path / "out.h5").get("anonymize", False) == (asker != "nobody")


def test_a_server_does_not_claim_anonymity_for_a_file_that_another_client_writes(tmp_path):
    with serving(tmp_path, overrides={"anonymize": True}) as node:
        (image,) = talk(node.port, DEFAULT, small_scan().body).images
    assert "anonymize" not in image.meta["SparsetronSettings"]
    assert "asked" in image.meta["SparsetronAnonymize"]


def test_the_attributes_of_another_server_do_not_bring_the_patient_back(tmp_path):
    image = Image(ImageHeader(), np.ones((1, 1, 2, 2), np.float32), {"DataRole": ["Image"], "patientID": ["SECRET"]})
    with open_output(tmp_path / "out.h5", parse_header(small_scan().simulated.xml), anonymize=True) as store:
        store.write(image)
    content = (tmp_path / "out.h5").read_bytes()
    assert b"DataRole" in content and b"SECRET" not in content


@pytest.fixture
def disk(monkeypatch):
    """The spool's disk, with `.room` bytes for each file."""
    state = SimpleNamespace(room=1 << 30)

    def write(descriptor, data):
        if os.lseek(descriptor, 0, os.SEEK_CUR) + len(data) > state.room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return os.write(descriptor, data)

    monkeypatch.setattr(spool, "os", SimpleNamespace(**vars(os) | {"write": write}))
    return state


def readiness(node):
    with monitoring_port(node.server, node.metrics, LOOPBACK, 0, ()) as port:
        connection = http.client.HTTPConnection(LOOPBACK, port, timeout=PATIENCE)
        connection.request("GET", "/readyz")
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def test_a_full_spool_costs_no_image_and_shows_in_health_until_there_is_room(tmp_path, raw, disk, capsys):
    with serving(tmp_path, save_raw=tmp_path / "raw") as node:
        assert run("send", raw, "-o", tmp_path / "whole.h5", "--port", node.port) == 0
        assert readiness(node)[0] == 200
        disk.room = 5000
        assert run("send", raw, "-o", tmp_path / "out.h5", "--port", node.port) == 0
        assert re.search("WARNING .*could not be saved in full: No space left", capsys.readouterr().err)
        np.testing.assert_array_equal(stored_pixels(tmp_path / "out.h5"), stored_pixels(tmp_path / "whole.h5"))
        assert readiness(node) == (503, "raw data cannot be saved: No space left on device\n")
        assert node.metric("storage_fault") == 1
        disk.room = 1 << 30
        assert readiness(node)[0] == 200 and node.metric("storage_fault") == 0
    assert len(list((tmp_path / "raw").iterdir())) == 2


def test_a_disk_that_fills_between_scans_shows_at_once(tmp_path, disk):
    with serving(tmp_path, save_raw=tmp_path / "raw") as node:
        disk.room = 0
        assert "No space left" in readiness(node)[1]


def test_a_little_free_space_does_not_end_the_fault(tmp_path, disk, monkeypatch):
    with serving(tmp_path, save_raw=tmp_path / "raw") as node:
        disk.room = 5000
        talk(node.port, DEFAULT, small_scan().body)
        disk.room = 1 << 30
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
        assert "no room for a scan like the last" in readiness(node)[1]


def test_a_scan_that_fails_with_a_full_spool_is_still_an_error(tmp_path, raw, disk):
    disk.room = 0
    with serving(tmp_path, save_raw=tmp_path / "raw") as node:
        assert run("send", raw, "-o", tmp_path / "out.h5", "--port", node.port, "--pipeline", "nothing") == 1
        eventually(lambda: node.metric("failures_total", kind="input"))
        assert node.metric("scans_total", outcome="failed") == node.metric("failures_total", kind="storage") == 1
    assert not (tmp_path / "out.h5").exists()


def test_the_spool_keeps_line_feeds_where_files_are_text_by_default(tmp_path, monkeypatch):
    binary, texts = 1 << 30, set()

    def open_as_windows(path, flags, mode):
        descriptor = os.open(path, flags & ~binary, mode)
        texts.update([] if flags & binary else [descriptor])
        return descriptor

    def write(descriptor, data):
        os.write(descriptor, bytes(data).replace(b"\n", b"\r\n") if descriptor in texts else data)
        return len(data)

    windows = {"O_BINARY": binary, "open": open_as_windows, "write": write}
    monkeypatch.setattr(spool, "os", SimpleNamespace(**vars(os) | windows))
    saved = spool.Spool(tmp_path, "scan")
    saved.write(b"\0\n\1")
    saved.close()
    assert saved.path.read_bytes() == wire.encode(wire.ConfigText(spool.MARKER)) + b"\0\n\1"


def test_the_folder_of_sequences_comes_from_the_environment_and_must_exist(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARSETRON_SEQUENCE_DIR", str(tmp_path))
    assert read_options().site({}).sequence_dir == tmp_path
    with pytest.raises(InputError, match="no such folder"):
        read_options(sequence_dir=tmp_path / "absent").site({})


def test_a_scan_without_a_sequence_is_not_changed_by_the_folder(tmp_path, node):
    with serving(tmp_path, sequence_dir=tmp_path) as other:
        pixels = talk(other.port, DEFAULT, small_scan().body).pixels
    np.testing.assert_array_equal(pixels, talk(node.port, DEFAULT, small_scan().body).pixels)


@pytest.mark.parametrize("name", ["pulseq-tse", "pulseq-epi-ramp", "pulseq-radial"])
def test_send_uses_the_sequence_beside_a_scan_as_recon_does(tmp_path, shared_data, name):
    raw = shared_data / "field" / f"{name}.h5"
    assert run("recon", raw, "-o", tmp_path / "here.h5") == 0
    with serving(tmp_path, sequence_dir=raw.parent) as node:  # Which must not place the readouts a second time.
        assert run("send", raw, "-o", tmp_path / "there.h5", "--port", node.port) == 0
    np.testing.assert_array_equal(stored_pixels(tmp_path / "there.h5"), stored_pixels(tmp_path / "here.h5"))
