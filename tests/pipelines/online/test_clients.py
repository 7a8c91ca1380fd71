"""What a client or Gadgetron can ask of the server, and what each may be sent."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gadgets.mrd import wire
from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag, Waveform
from pipelines.online.request import chain_files
from recon_core import SolveError
from recon_core.metrics import relative_error
from tests.support.online import CLOSE, DEFAULT, connect, eventually, gadget_config, serving, small_scan, talk

WAVEFORM = Waveform(bytes(28) + b"\2\0\1\0" + bytes(8), np.array([[1, 2]], np.uint32))


def with_text(port, text, config=DEFAULT, **protocol):
    scan = small_scan(**protocol)
    return talk(port, config, scan.header, wire.Text(text), *scan.readouts, CLOSE)


def with_parameters(port, config=DEFAULT, protocol=None, **parameters):
    return with_text(port, json.dumps({"version": "1.1.0", "parameters": parameters}), config, **(protocol or {}))


def method_of(reply):
    assert not reply.errors
    return reply.images[0].meta["SparsetronMethod"]


def test_the_image_is_right_and_says_what_made_it(node):
    scan = small_scan()
    reply = with_parameters(node.port, weight=0.5)
    assert relative_error(reply.pixels, scan.simulated.truth(whitened=True)) < 0.1
    meta = reply.images[0].meta
    assert meta["SparsetronMethod"] == "auto"
    assert re.fullmatch(r"\d+\.\d+\.\d+", meta["SparsetronVersion"])
    assert json.loads(meta["SparsetronSettings"])["weight"] == 0.5
    assert meta["SparsetronNoiseSource"] == "noise readouts"


@pytest.mark.parametrize(
    "name", ["default.xml", "", "gadgetron", "scanner.xml", "Generic_Cartesian_Grappa.xml", "Generic_Cartesian_FFT"]
)
def test_config_names(node, name):
    assert talk(node.port, wire.ConfigName(name), small_scan().body).pixels.shape == (1, 32, 32)


def test_a_real_time_cine_leaves_in_windows_and_the_pace_changes_no_pixel(node):
    scan = small_scan(sampling="lattice", repetitions=45, noise_scan=False)
    config, first = wire.ConfigName("Generic_Cartesian_Spirit_RealTimeCine.xml"), 25 * 16
    with connect(node.port) as peer:
        peer.send(config, scan.header, *scan.readouts[:first])
        peer.until_images(16)
        peer.send(*scan.readouts[first:], CLOSE)
        reply = peer.until_close()
    assert [(image.repetition, image.meta["SparsetronTemporal"]) for image in reply.images] == [
        (repetition, "window") for repetition in range(45)
    ]
    np.testing.assert_array_equal(reply.pixels, talk(node.port, config, scan.body).pixels)


@pytest.mark.parametrize("name", ["defualt", "../presets/default.toml", "CMR_2DT_T1Mapping_SASHA.xml"])
def test_a_name_that_we_lack_is_refused_with_ours(node, name):
    reply = talk(node.port, wire.ConfigName(name), small_scan().body)
    assert reply.ids == [5, 4]
    assert "default, gadgetron, openrecon, scanner" in reply.errors[0]


def test_a_peer_that_waits_after_an_unknown_name_is_not_left_waiting(node):
    assert "Unknown preset" in talk(node.port, wire.ConfigName("nothing")).errors[0]


def test_the_network_cannot_name_a_file_or_a_module(node, tmp_path):
    (tmp_path / "own.toml").write_text('method = "sense"')
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    for config in (
        wire.ConfigName(str(tmp_path / "own.toml")),
        gadget_config(pipeline=tmp_path / "own.toml"),
        gadget_config(stages=f"{tmp_path / 'own.py'}:gadget"),
        gadget_config(save_raw=tmp_path / "ran"),
    ):
        assert talk(node.port, config, small_scan().body).errors
    assert with_parameters(node.port, stages=f"{tmp_path / 'own.py'}:gadget").errors
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "text",
    [
        "null",
        "",
        "{}",
        '{"version": "1.1.0", "parameters": null}',
        '{"parameters": ""}',
        '{"parameters": []}',
        "# a log line about {parameters}",
        '{"parameters": {"config": null, "customconfig": "", "method": null, "weight": ""}}',
        '{"parameters": {"options": "", "sendOriginal": "False", "nested": {"a": [1]}}}\0',
        "INFO     a log line of the scanner's",
        '[12:00:01] sent {"parameters": {"method": "sense"}}',
    ],
)
def test_null_or_absent_parameters_mean_the_defaults(node, text):
    np.testing.assert_array_equal(with_text(node.port, text).pixels, talk(node.port, DEFAULT, small_scan().body).pixels)


def test_an_adjustment_connection_with_null_parameters_and_no_data_ends_well(node):
    reply = talk(node.port, DEFAULT, small_scan().header, wire.Text('{"parameters": null}'), CLOSE)
    assert not reply.errors
    assert "no readouts" in reply.texts[0]


@pytest.mark.parametrize("parts", [[], [DEFAULT], [wire.ConfigName("isalive.xml")]], ids=["close", "config", "isalive"])
def test_a_connection_without_a_scan_gets_only_a_close(node, parts):
    assert talk(node.port, *parts, CLOSE).ids == [4]


def test_json_chooses_settings_and_presets(node):
    assert method_of(with_parameters(node.port, method="sense", iterations="4")) == "sense"
    assert method_of(with_text(node.port, '{"method": "sense"}')) == "sense"
    foreign = wire.ConfigName("simplefft")
    assert with_parameters(node.port, foreign, method="sense").errors
    assert with_text(node.port, '{"parameters": {"config": "scanner"}}', foreign).pixels.dtype == np.int16
    both = '{"parameters": {"customconfig": "default", "config": "scanner"}}'
    assert with_text(node.port, both, foreign).pixels.dtype == np.float32


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ('{"parameters": {"iterations": 1e9}}', "iterations"),
        ('{"parameters": {"method": "sens"}}', "Did you mean 'sense'"),
        ('{"parameters": [1]}', "must be an object"),
        ('{"parameters": ', "not valid"),
        ('{"a":' * 100_000, "not valid"),
        ('// For knees\n{"parameters": {"method": "sense"}}', "not valid"),
        ('/* For knees */ {"version": "1.1.0", "parameters": {}}', "not valid"),
        ('{"parameters": false}', "must be an object"),
        ('{"parameters": "{\\"method\\": \\"sense\\"}"}', "must be an object"),
        ('[{"parameters": {"method": "sense"}}]', "must be an object"),
        ('"{\\"parameters\\": {}}"', "must be an object"),
        ('"parameters": {"method": "sense"}}', "not valid"),
        ("{'parameters': {'method': 'sense'}}", "not valid"),
        ('{"parameters": {}}'.encode("utf-16").decode(errors="replace"), "UTF-8"),
        ('{"parameters": {}}'.encode("utf-16-be").decode(), "UTF-8"),
        ('{"Parameters": {"method": "sense"}}', "wrong place"),
        ('{"version": "1.1.0", "params": {"method": "sense"}}', "wrong place"),
        ('{"parameters": {"parameters": {"method": "sense"}}}', "wrong place"),
    ],
    ids=lambda text: ascii(text[:24]),
)
def test_bad_json_is_an_error(node, text, reason):
    assert reason in with_text(node.port, text).errors[0]


def test_a_misspelt_json_key_is_pointed_out(node):
    reply = with_parameters(node.port, iteratons=3, sendOriginal="False")
    (warning,) = [text for text in reply.texts if "ignored" in text]
    assert "'iterations'" in warning
    assert len(reply.images) == 1


@pytest.mark.parametrize(
    "entry",
    ['<property name="method" value="sense"/>', "<property><name> method</name><value>sense\n</value></property>"],
)
def test_properties_in_both_spellings(node, entry):
    legacy = '<property name="python_module" value="pipelines.online.external"/>'
    config = wire.ConfigText(f"<configuration>{entry}{legacy}</configuration>")
    assert method_of(talk(node.port, config, small_scan().body)) == "sense"


def test_queries_and_log_text_in_the_middle_of_a_scan(node):
    scan = small_scan()
    with connect(node.port) as peer:
        peer.send(DEFAULT, scan.header, *scan.readouts[:20], wire.Query(7, "gadgetron::info::cuda"), wire.Text("hello"))
        peer.send(WAVEFORM, wire.Query(2**63, "what"), *scan.readouts[20:], CLOSE)
        reply = peer.until_close()
    assert reply.responses == [(7, "0"), (2**63, "Unknown query")]
    assert len(reply.pixels) == 1
    assert not reply.waveforms


def test_the_scanner_preset_gives_12_bits_on_one_scale(node):
    scan = small_scan(slices=3, noise_scan=False)
    gains = [1.0, 0.25, 1.3]
    readouts = [replace(each, data=each.data * np.float32(gains[each.head.slice])) for each in scan.readouts]
    floats = talk(node.port, DEFAULT, scan.header, *readouts, CLOSE).pixels
    reply = talk(node.port, wire.ConfigName("scanner"), scan.header, *readouts, CLOSE)
    assert reply.pixels.dtype == np.int16
    assert reply.pixels.min() >= 0
    assert 1000 < reply.pixels.max() <= 4095
    np.testing.assert_allclose(reply.pixels, floats * reply.pixels.sum() / floats.sum(), atol=1.5)
    meta = reply.images[0].meta
    assert (meta["DataRole"], meta["Keep_image_geometry"]) == ("Image", "1")
    assert [float(value) for value in meta["ImageRowDir"] + meta["ImageColumnDir"]] == [1, 0, 0, 0, 1, 0]
    assert {"WindowCenter", "WindowWidth", "ImageProcessingHistory", "SequenceDescriptionAdditional"} <= meta.keys()


def test_gadgetron_is_sent_no_text_and_no_signed_integers(node):
    scan = small_scan()
    needy = wire.HeaderText(scan.header.xml.replace(b"<x>64</x>", b"<x>63.9996</x>"))
    assert talk(node.port, DEFAULT, needy, *scan.readouts, CLOSE).texts
    reply = talk(node.port, gadget_config(pipeline="scanner", outputs="magnitude,phase"), needy, *scan.readouts, CLOSE)
    assert reply.ids == [1022, 1022, 4]
    assert [(image.data.dtype, image.image_type) for image in reply.images] == [(np.uint16, 1), (np.uint16, 2)]


@pytest.mark.parametrize(
    ("config", "overrides", "identifier"),
    [
        (gadget_config(), {}, 8),
        (wire.ConfigText('<?xml version="1.0"?>'), {}, 8),
        (wire.ConfigText("<configuration><property"), {}, 8),
        (gadget_config(weight="heavy"), {}, 8),
        (gadget_config(peer="client", weight="heavy"), {}, 5),
        (gadget_config(), {"peer": "client"}, 5),
        (gadget_config(peer="gadgetron"), {"peer": "client"}, 8),
        (DEFAULT, {"peer": "gadgetron"}, 8),
        (DEFAULT, {}, 5),
        (wire.ConfigText("<configuration><version>2</version><stream/></configuration>"), {}, 5),
        (wire.ConfigText(chain_files()["sparsetron_connect"].read_text()), {}, 5),
    ],
)
def test_a_failure_comes_in_the_dialect_of_the_peer(tmp_path, config, overrides, identifier):
    with serving(tmp_path, overrides=overrides) as node:
        assert talk(node.port, config, wire.HeaderText(b"Dummy XML header"), CLOSE).ids == [identifier, 4]


def test_each_image_leaves_before_the_next_slice_is_sent(node):
    scan = small_scan(slices=3)
    with connect(node.port) as peer:
        peer.send(DEFAULT, scan.header)
        for index in range(3):
            peer.send(*[readout for readout in scan.readouts if readout.head.slice == index])
            assert peer.until_images(index + 1).images[index].slice == index
        peer.send(CLOSE)
        assert len(peer.until_close().pixels) == 3


def test_calibration_does_not_wait_for_the_imaging_lines(node, monkeypatch):
    import recon_core

    calls, calibrate = [], recon_core.calibrate
    monkeypatch.setattr(recon_core, "calibrate", lambda *a, **k: calls.append(1) or calibrate(*a, **k), raising=False)
    scan = small_scan(separate_calibration=True)
    early = sum(bool(readout.head.flags & (Flag.NOISE | Flag.CALIBRATION)) for readout in scan.readouts) + 1
    with connect(node.port) as peer:
        peer.send(DEFAULT, scan.header, *scan.readouts[:early])
        eventually(lambda: calls)
        peer.send(*scan.readouts[early:], CLOSE)
        assert len(peer.until_close().pixels) == 1
    assert len(calls) == 1


def test_several_scanners_at_once_get_their_own_images(node):
    bodies = [small_scan(seed=seed, slices=2).body for seed in range(4)]
    alone = [talk(node.port, DEFAULT, body).pixels for body in bodies]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda body: talk(node.port, DEFAULT, body).pixels, bodies))
    np.testing.assert_array_equal(together, alone)


def test_a_deadline_gives_the_iterate_so_far_and_says_so(node):
    reply = with_parameters(node.port, deadline=1e-6, iterations=5000, tolerance=0)
    assert reply.images[0].meta["SparsetronStoppedBy"] == "deadline"
    assert "deadline" in str(reply.images[0].meta["ImageComments"]).lower()
    assert relative_error(reply.pixels, small_scan().simulated.truth(whitened=True)) < 0.5
    assert node.metric("degraded_images_total", reason="deadline") == 1


@pytest.mark.parametrize("error", [SolveError("diverged"), ZeroDivisionError("a fault of ours")])
def test_a_failed_solve_gives_a_labelled_image_and_the_other_slices_go_on(node, monkeypatch, error):
    import recon_core

    calls, reconstruct = [], recon_core.reconstruct

    def second_fails(*arguments, **options):
        calls.append(1)
        if len(calls) == 2:
            raise error
        return reconstruct(*arguments, **options)

    monkeypatch.setattr(recon_core, "reconstruct", second_fails, raising=False)
    monkeypatch.setattr(
        "gadgets.stages.solve.stage.thread_count", lambda: 1
    )  # So that the second call is the second slice.
    reply = talk(node.port, DEFAULT, small_scan(slices=3).body)
    assert [image.meta["SparsetronMethod"] for image in reply.images] == ["auto", "fallback", "auto"]
    assert "fallback" in str(reply.images[1].meta["ImageComments"]).lower()
    assert reply.pixels[1].sum() == pytest.approx(reply.pixels[0].sum(), rel=0.5)
    assert any(text.startswith("WARNING") and str(error) in text for text in reply.texts)
    assert node.metric("degraded_images_total", reason="fallback") == 1

    calls.clear()
    assert str(error) in with_parameters(node.port, protocol={"slices": 3}, fallback=False).errors[0]


def as_ours(readout):
    return Acquisition(AcquisitionHeader.from_bytes(bytes(readout.getHead())), readout.data)


def test_our_whitening_alone_gives_readouts_with_gadgetrons_noise_level(node):
    scan = small_scan(matrix=(64, 64), sampling="full")
    silent = small_scan(matrix=(64, 64), sampling="full", noise=0.0)
    noise = [readout for readout in scan.readouts if readout.head.flags & Flag.NOISE]
    lines = zip(scan.readouts[len(noise) :], silent.readouts, strict=True)
    only_noise = [replace(noisy, data=noisy.data - clean.data) for noisy, clean in lines]
    reply = talk(node.port, gadget_config(stages="sort,whiten"), scan.header, *noise, WAVEFORM, *only_noise, CLOSE)
    assert (len(reply.readouts), len(reply.waveforms), len(reply.ids)) == (64, 1, 66)
    samples = np.hstack([readout.data for readout in reply.readouts])
    np.testing.assert_allclose(samples @ samples.conj().T / samples.shape[1], 2 * np.eye(4), atol=0.15)


@pytest.mark.parametrize("properties", [{}, {"whitened": "true"}], ids=["detected", "stated"])
def test_readouts_that_were_whitened_upstream_are_not_whitened_again(node, properties):
    scan = small_scan(matrix=(64, 64))
    direct = talk(node.port, DEFAULT, scan.body).pixels  # This also stores the scan's noise under its own ID.
    header = scan.header_naming("0_0_0_1")
    raw = [readout for readout in scan.readouts if not readout.head.flags & Flag.NOISE]
    assert relative_error(talk(node.port, gadget_config(), header, *raw, CLOSE).pixels, direct) < 1e-4

    whitened = talk(node.port, gadget_config(stages="sort,whiten"), scan.body).readouts
    behind = talk(node.port, gadget_config(**properties), header, *map(as_ours, whitened), CLOSE).pixels
    assert relative_error(behind, direct) < 0.01


def test_stages_that_end_in_something_that_mrd_cannot_carry(node):
    reply = talk(node.port, gadget_config(stages="sort,align,buffer"), small_scan().body)
    assert "cannot carry" in reply.failures[0]


def test_a_sites_own_gadget_is_chosen_by_its_preset(node, site_gadget):
    site_gadget("odd", "def gadget(messages, scan):\n    yield from (m for m in messages if m.head.slice != 1)")
    reply = talk(node.port, gadget_config(pipeline="odd"), small_scan(slices=3).body)
    assert [image.slice for image in reply.images] == [0, 2]


def test_the_gadget_in_the_manual(node, tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/gadgetron.md").read_text(encoding="utf-8")
    (tmp_path / "mute.py").write_text(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0])
    (tmp_path / "muted.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])
    monkeypatch.setenv("SPARSETRON_PRESETS", str(tmp_path))
    scan = small_scan()
    muted = [replace(each, data=each.data * np.float32([[1], [1], [1], [0]])) for each in scan.readouts]
    expected = talk(node.port, DEFAULT, scan.header, *muted, CLOSE).pixels
    assert relative_error(talk(node.port, wire.ConfigName("muted"), scan.body).pixels, expected) < 1e-4
