"""A scan as OpenRecon sends it, and images as its injector takes them."""

import json
from dataclasses import replace

import numpy as np
import pytest

from gadgets.mrd import wire
from pipelines.configuration import load_pipeline
from pipelines.readers import open_input
from recon_core import InputError
from tests.support.online import CLOSE, DEFAULT, small_scan, talk
from tests.support.openrecon import check_injector_images, misfit, scanner_session

OPENRECON = wire.ConfigName("openrecon")


def as_json(**values):
    return json.dumps({"version": "1.1.0", "parameters": values})


def settings_of(reply):
    assert not reply.errors and not [text for text in reply.texts if "ignored" in text]
    return json.loads(reply.images[0].meta["SparsetronSettings"])


@pytest.mark.parametrize("protocol", [{}, {"sampling": "full"}, {"contrasts": 2}], ids=["solved", "full", "echoes"])
def test_images_are_complex_on_one_scale_and_the_right_way_round(node, protocol):
    session, truth = scanner_session("openrecon", as_json(config="openrecon"), **protocol)
    reply = talk(node.port, session)
    check_injector_images(reply.images)
    assert misfit(reply.pixels, truth) < 0.05
    assert misfit(reply.pixels, truth[:, ::-1, ::-1]) > 0.2


@pytest.mark.parametrize("gain", [1e-6, 1e4])
def test_the_scale_does_not_follow_the_units_of_the_data_and_the_phase_is_kept(node, gain):
    scan = small_scan()
    readouts = [replace(readout, data=readout.data * np.float32(gain)) for readout in scan.readouts]
    plain = talk(node.port, DEFAULT, wire.Text(as_json(outputs="complex")), scan.body).pixels
    pixels = talk(node.port, OPENRECON, scan.header, wire.Text(as_json(scale="1.5")), *readouts, CLOSE).pixels
    np.testing.assert_allclose(pixels, 0.75 * plain / np.abs(plain).max(), atol=2e-3)


def test_ids_have_the_scanners_spelling(node):
    text = as_json(virtualcoils="3", mapSets=2, GradientDelays="False", deadline="60.0", iterations="5.0")
    found = settings_of(talk(node.port, OPENRECON, wire.Text(text), small_scan().body))
    expected = {"virtual_coils": 3, "map_sets": 2, "gradient_delays": False, "deadline": 60, "iterations": 5}
    assert expected.items() <= found.items()


@pytest.mark.parametrize("zero", [0, 0.0, "0", "0.0"])
def test_zero_turns_off_what_a_site_has_set_but_a_weight_of_zero_is_a_weight(node, monkeypatch, zero):
    names = "iterations", "deadline", "virtual_coils", "map_sets", "spokes_per_frame"
    for name in names:
        monkeypatch.setenv(f"SPARSETRON_{name.upper()}", "2")
    text = as_json(weight=zero, **{name.replace("_", ""): zero for name in names})
    found = settings_of(talk(node.port, OPENRECON, wire.Text(text), small_scan().body))
    assert found["weight"] == 0 and not found.keys() & set(names)


def test_parameters_may_stand_in_the_place_of_the_config(node):
    config = wire.ConfigText(as_json(config="openrecon", method="sense"))
    reply = talk(node.port, config, small_scan().body)
    check_injector_images(reply.images)
    assert settings_of(reply)["method"] == "sense"


def test_the_injector_is_sent_no_other_kind_of_image():
    with pytest.raises(InputError, match="needs outputs = complex"):
        load_pipeline("openrecon", {"outputs": "complex,phase"})


def test_a_real_scan_whose_oversampling_the_scanner_removed_without_saying_so(node, shared_data):
    """OpenRecon may halve the readouts and leave `center_sample` and the header as they were."""
    with open_input(shared_data / "scanner/trio-r2.h5") as source:
        header, readouts = wire.HeaderText(source.header.xml.encode()), list(source.messages())

    def halved(readout):
        length = readout.data.shape[1]
        profile = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(readout.data, -1), norm="ortho"), -1)
        middle = profile[:, length // 4 : length // 4 + length // 2]
        data = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(middle, -1), norm="ortho"), -1)
        return replace(readout, data=data.astype(np.complex64))

    whole, short = (talk(node.port, OPENRECON, header, *lines, CLOSE) for lines in (readouts, map(halved, readouts)))
    check_injector_images(short.images)
    assert misfit(short.pixels, np.abs(whole.pixels)) < 0.02
