"""Each published method, with parameters of its own, by every way that a setting can arrive."""

import json

import numpy as np
import pytest

from gadgets.mrd import wire
from pipelines.cli import main
from pipelines.configuration import load_pipeline
from tests.support.online import CLOSE, DEFAULT, gadget_config, serving, small_scan, talk

PARAMETERS = {
    "lasal": {"directions": [4, 8], "sweeps": 2, "continuation": False},
    "flpadmm": {"tau": 3.0, "joint": False},
    "bivariate": {"p": 1.5, "wavelet": "db4", "levels": 2},
    "fcsa-mt": {"alpha": 2.5, "tv_steps": 3, "cycle_spinning": False},
    "contourlet-adm": {"levels": [3, 2], "gamma": 0.5},
}


def as_json(values):
    return wire.Text(json.dumps({"parameters": values}))


def as_text(value):
    return ",".join(map(str, value)) if isinstance(value, list) else str(value).upper()


@pytest.mark.parametrize("method", PARAMETERS)
def test_preset_set_property_and_json_give_one_image(method, tmp_path, monkeypatch):
    own, common, body = PARAMETERS[method], {"method": method, "iterations": 6}, small_scan().body
    dotted = common | {f"{method}.{name}": value for name, value in own.items()}
    texts = {key: as_text(value) for key, value in dotted.items()}
    (tmp_path / "mine.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in dotted.items()))
    monkeypatch.setenv("SPARSETRON_PRESETS", str(tmp_path))
    (tmp_path / "scan.mrd").write_bytes(body)

    options = [f"--set={key}={text}" for key, text in texts.items()]
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["recon", str(tmp_path / "scan.mrd"), "-o", str(tmp_path / "image.npy"), *options])
    expected = np.load(tmp_path / "image.npy").squeeze()

    openings = [[wire.ConfigName("mine")], [gadget_config(**texts)]]
    openings += [[DEFAULT, as_json(values)] for values in (dotted, texts, common | {method: own})]
    with serving(tmp_path) as node:
        for opening in openings:
            reply = talk(node.port, *opening, body)
            assert reply.images[0].meta["SparsetronMethod"] == method
            np.testing.assert_array_equal(reply.pixels[0], expected)
        assert not np.array_equal(talk(node.port, DEFAULT, as_json(common), body).pixels[0], expected)


@pytest.mark.parametrize("values", [{"flpadmm.tau": "auto"}, {"flpadmm.tau": ""}, {"flpadmm": {"tau": None}}])
def test_a_methods_parameter_can_be_reset(values):
    pipeline = load_pipeline(overrides={"flpadmm.tau": 3, "flpadmm.mu": 2}).override(values)
    assert pipeline.settings.parameters == {"flpadmm": {"mu": 2}}


@pytest.mark.parametrize(
    ("values", "meant"),
    [({"fcsa_mt.alpha": 9}, "fcsa-mt.alpha"), ({"lasel": {"sweeps": 2}}, "lasal"), ({"WEIHGT": 2}, "weight")],
)
def test_json_that_nearly_names_a_method_or_a_setting_is_pointed_out(values, meant, tmp_path):
    harmless = {"lasal.sweeps": 2, "map-sets": 1, "vendor.option": 1}
    with serving(tmp_path) as node:
        reply = talk(node.port, DEFAULT, as_json(values | harmless), small_scan().body)
    (warning,) = [text for text in reply.texts if "is ignored" in text]
    assert f"Did you mean {meant!r}" in warning
    assert len(reply.pixels) == 1


@pytest.mark.parametrize(("text", "warnings"), [(as_json({"method": "sense"}), 1), (wire.Text("INFO a log line"), 0)])
def test_json_after_the_first_readout_is_not_dropped_in_silence(text, warnings, tmp_path):
    scan = small_scan()
    with serving(tmp_path) as node:
        reply = talk(node.port, DEFAULT, scan.header, scan.readouts[0], text, *scan.readouts[1:], CLOSE)
    assert sum("after the first readout" in line for line in reply.texts) == warnings
    assert reply.images[0].meta["SparsetronMethod"] == "auto"
