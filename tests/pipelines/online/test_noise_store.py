import json
import os
import re
import time
from dataclasses import replace

import numpy as np
import pytest

from gadgets.mrd import wire
from gadgets.mrd.header import Header
from gadgets.mrd.messages import Flag
from gadgets.scan import NoiseScan
from pipelines.online.noise_store import NoiseStore
from recon_core.metrics import relative_error
from tests.support.online import CLOSE, DEFAULT, small_scan, talk

NOISE = NoiseScan(np.array([[2e-12, 1e-13j], [-1e-13j, 3e-12]]), 7.5, 512, ("Kopf ü", "B"))


def test_what_is_loaded_is_what_was_saved(tmp_path):
    NoiseStore(tmp_path).save("1_2_3_4", NOISE)
    loaded = NoiseStore(tmp_path).load("1_2_3_4")
    np.testing.assert_array_equal(loaded.covariance, NOISE.covariance)
    assert (loaded.dwell_time_us, loaded.samples, loaded.coil_names) == (7.5, 512, NOISE.coil_names)
    assert NoiseStore(tmp_path).load("1_2_3_5") is None


def test_an_id_cannot_choose_or_show_in_the_file(tmp_path):
    store, name = NoiseStore(tmp_path / "store"), "../Doe^Jane\0" * 100
    store.save(name, NOISE)
    (path,) = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert path.parent == store.folder
    assert "Doe" not in path.name + path.read_text()
    assert store.load(name)


def test_old_scans_expire_and_are_deleted_but_other_files_are_not(tmp_path, monkeypatch):
    store = NoiseStore(tmp_path, hours=2)
    store.save("old", NOISE)
    (tmp_path / "noise-notes.json").write_text("{}")
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + 7100)
    assert store.load("old")
    monkeypatch.setattr(time, "time", lambda: now + 7300)
    assert store.load("old") is None
    store.prune()
    assert os.listdir(tmp_path) == ["noise-notes.json"]  # noqa: PTH208


@pytest.mark.parametrize("change", [{"version": 2}, {"real": [[1, 2]]}, {"real": "x"}, {"samples": None}, None])
def test_a_damaged_or_newer_file_counts_as_absent(tmp_path, caplog, change):
    store = NoiseStore(tmp_path)
    store.save("a", NOISE)
    (path,) = tmp_path.iterdir()
    path.write_text(json.dumps(json.loads(path.read_text()) | change) if change else path.read_text()[:50])
    assert store.load("a") is None
    assert "unusable" in caplog.text


def test_a_dependency_may_be_named_by_its_last_part_within_the_same_study(tmp_path):
    store = NoiseStore(tmp_path)
    store.save("45_100_200_17", NOISE)
    assert store.dependency(Header((), measurement_id="45_100_200_18", noise_dependency="17"))
    assert not store.dependency(Header((), measurement_id="46_100_200_18", noise_dependency="17"))
    assert not store.dependency(Header((), measurement_id="45_100_200_17"))


def test_coils_are_matched_by_name_across_connections(node):
    scan = small_scan()
    expected = talk(node.port, DEFAULT, scan.body).pixels
    order = [2, 0, 3, 1]
    xml = re.sub(rb"Loop(\d)", lambda name: b"Loop%d" % order[int(name[1])], scan.header.xml)
    noise = [replace(each, data=each.data[order]) for each in scan.readouts if each.head.flags & Flag.NOISE]
    assert not talk(node.port, DEFAULT, wire.HeaderText(xml.replace(b"0_0_0_1", b"0_0_0_9")), *noise, CLOSE).errors

    header = scan.header_naming("0_0_0_9")
    assert relative_error(talk(node.port, DEFAULT, header, *scan.readouts[len(noise) :], CLOSE).pixels, expected) < 1e-4
