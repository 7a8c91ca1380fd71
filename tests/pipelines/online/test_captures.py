"""Every recording of a real client or a real Gadgetron, played to the server as recorded and with our config."""

import io

import h5py
import numpy as np
import pytest

from gadgets.mrd import wire
from pipelines.online.request import chain_files
from pipelines.replay import read_noise, reconstruct_file, replay
from tests.support.online import DEFAULT, gadget_config, serving, stored_pixels, talk

CLIENT, GADGET = "client-to-server", "gadgetron-to-gadget"
OUR_CHAIN = wire.ConfigText(chain_files()["sparsetron_execute"].read_text())
PRESETS = "default, gadgetron, openrecon, scanner"

# What each gives as recorded: the words of its refusal, or None where its config asks for nothing foreign.
AS_RECORDED = {
    f"a1_named.{CLIENT}": ("builtin_fft.xml", PRESETS),
    f"a2_local.{CLIENT}": ("other gadgets", PRESETS),
    f"a3_unknown_config.{CLIENT}": ("Unknown preset", PRESETS),
    f"a4_query.{CLIENT}": None,
    f"a5_noise_scan.{CLIENT}": ("noise_only.xml", PRESETS),
    f"a6_dependency_query.{CLIENT}": None,
    f"a7_dependent_scan.{CLIENT}": ("NoiseAdjustGadget", PRESETS),
    f"b1_acquisitions.{GADGET}": ("Unknown setting 'lambda'", "weight"),
    f"b2_bucket.{GADGET}": ("Unknown setting 'lambda'",),
    f"b3_recondata.{GADGET}": ("Unknown setting 'lambda'",),
    f"b4_recondata_echo.{GADGET}": None,
    f"b5_imagearray_echo.{GADGET}": ("id 1024",),
    f"b6_error.{GADGET}": ("Unknown setting 'lambda'",),
    f"b7_bucket_waveforms_echo.{GADGET}": None,
    f"b8_bucket_trajectory_echo.{GADGET}": None,
    f"b9_header_version.{GADGET}": ("Unknown setting 'lambda'",),
    f"c1_pyclient_named_json.{CLIENT}": ("invertcontrast", PRESETS),
    f"c2_pyclient_text.{CLIENT}": ("simplefft", PRESETS),
    "d1_stream.in": None,
}


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("captures")) as node:
        yield node.port


@pytest.fixture(scope="module")
def captures(shared_data):
    return shared_data / "captures"


def with_config(captures, name, config):
    stream = io.BytesIO((captures / f"{name}.bin").read_bytes())
    if not isinstance(wire.read_message(stream), wire.ConfigName | wire.ConfigText):
        stream.seek(0)
    return wire.encode(config) + stream.read()


def assert_shows_phantom(pixels, captures):
    """Compare with the coil images that the generator stores beside its readouts. Fold-over would give 0.5 or more."""
    with h5py.File(captures / "inputs/sl64_v8.h5", "r") as file:
        coils = file["dataset/coil_images"][0]
    truth = np.sqrt((coils["real"] ** 2 + coils["imag"] ** 2).sum(axis=0))
    width = len(truth)
    truth = truth[:, width // 2 : width // 2 + width]
    for image in pixels.astype(float):
        scaled = image * np.vdot(image, truth) / np.vdot(image, image)
        assert np.linalg.norm(scaled - truth) < 0.25 * np.linalg.norm(truth)


def test_no_recording_is_left_out(captures):
    sent = {path.stem for end in (CLIENT, GADGET, "in") for path in captures.glob(f"*.{end}.bin")}
    assert sent == set(AS_RECORDED)


@pytest.mark.parametrize(("name", "refusal"), AS_RECORDED.items(), ids=AS_RECORDED)
def test_as_recorded(captures, port, name, refusal):
    reply = talk(port, (captures / f"{name}.bin").read_bytes(), hang_up=True)
    if refusal:
        assert reply.ids == [8 if GADGET in name else 5, 4]
        assert all(words in reply.errors[0] for words in refusal)
    else:
        assert not reply.errors
        assert len(reply.images) == {"a4": 0, "a6": 0, "b8": 1}.get(name[:2], 2)
        assert set(reply.ids) <= ({1022, 4} if GADGET in name else {1022, 4, 5, 7, 1019})


@pytest.mark.parametrize(
    ("name", "config"),
    [
        (f"a1_named.{CLIENT}", wire.ConfigName("default.xml")),
        (f"a2_local.{CLIENT}", OUR_CHAIN),
        (f"a3_unknown_config.{CLIENT}", wire.ConfigName("sparsetron_connect.xml")),
        (f"b1_acquisitions.{GADGET}", gadget_config(peer="gadgetron")),
        (f"b6_error.{GADGET}", wire.ConfigText('<?xml version="1.0"?>\n')),
        (f"c1_pyclient_named_json.{CLIENT}", DEFAULT),
        (f"c2_pyclient_text.{CLIENT}", wire.ConfigText("default\0")),
        ("d1_stream.in", DEFAULT),
    ],
    ids=lambda value: value[:2] if isinstance(value, str) else "",
)
def test_readouts_with_our_config_give_the_pixels_of_a_replay(captures, port, name, config):
    reply = talk(port, with_config(captures, name, config))
    replayed, _ = reconstruct_file(captures / "inputs/sl64.h5")
    np.testing.assert_array_equal(reply.pixels, [image.data[0, 0] for image in replayed])
    assert [image.repetition for image in reply.images] == [0, 1]
    assert set(reply.ids) <= ({1022, 4} if GADGET in name else {1022, 5, 4})
    assert_shows_phantom(reply.pixels, captures)


@pytest.mark.parametrize("name", ["b2_bucket", "b3_recondata", "b4_recondata_echo", "b7_bucket_waveforms_echo"])
def test_buckets_and_recon_data_give_the_image_of_their_readouts(captures, port, name):
    reply = talk(port, with_config(captures, f"{name}.{GADGET}", gadget_config()))
    assert reply.ids == [1022, 1022, 4]
    assert_shows_phantom(reply.pixels, captures)

    with (captures / "d1_stream.in.bin").open("rb") as file:
        header, _noise, *readouts = wire.read_messages(file)  # Gadgetron's buffering drops the noise readout.
    plain = talk(port, DEFAULT, header, *readouts, wire.Close()).pixels
    assert np.linalg.norm(reply.pixels - plain) < 1e-3 * np.linalg.norm(plain)


def test_a_bucket_with_trajectories(captures, port):
    reply = talk(port, with_config(captures, f"b8_bucket_trajectory_echo.{GADGET}", gadget_config(pipeline="default")))
    assert reply.pixels.shape == (1, 32, 32)
    with h5py.File(captures / "inputs/sl32_traj.h5", "r") as file:
        kspace = np.stack(list(file["dataset/data"]["data"])).view(np.complex64).reshape(32, 2, 64)
    coils = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (0, 2)), axes=(0, 2), norm="ortho"), (0, 2))
    np.testing.assert_allclose(reply.pixels[0], np.linalg.norm(coils, axis=1)[:, 16:48], atol=1e-4)


@pytest.mark.parametrize(("name", "reason"), [("b5_imagearray_echo", "ReconData"), ("b9_header_version", "<version>")])
def test_streams_without_raw_data_are_explained_to_gadgetron(captures, port, name, reason):
    reply = talk(port, with_config(captures, f"{name}.{GADGET}", gadget_config()), hang_up=True)
    assert reply.ids == [8, 4]
    assert reason in reply.failures[0]


def test_gadgetrons_image_arrays_do_not_end_a_scan_of_readouts(captures, port):
    arrays = io.BytesIO((captures / f"b5_imagearray_echo.{GADGET}.bin").read_bytes()[:-2])
    for _ in ("config", "header"):
        wire.read_message(arrays)
    scan = with_config(captures, f"b1_acquisitions.{GADGET}", gadget_config())
    np.testing.assert_array_equal(talk(port, scan[:-2], arrays.read(), scan[-2:]).pixels, talk(port, scan).pixels)


@pytest.mark.parametrize("opening", [b"", wire.encode(DEFAULT)], ids=["alone", "after a config"])
def test_the_version_query_is_answered_under_its_tag(captures, port, opening):
    query = (captures / f"a4_query.{CLIENT}.bin").read_bytes()
    ((tag, text),) = talk(port, opening, query).responses
    assert tag == int.from_bytes(query[10:18], "little")
    assert text.startswith("Sparsetron ")


@pytest.mark.parametrize("config", ["default", "default_measurement_dependencies.xml"])
def test_a_noise_scan_is_stored_and_used_after_a_restart(captures, tmp_path, config):
    query = (captures / f"a6_dependency_query.{CLIENT}.bin").read_bytes()
    dependent = with_config(captures, f"a7_dependent_scan.{CLIENT}", DEFAULT)
    with serving(tmp_path) as node:
        assert talk(node.port, query).dependencies == [{"status": "failed"}]
        without = talk(node.port, dependent)
        assert any("noise scan" in text and "not found" in text for text in without.texts)
        noise = talk(node.port, with_config(captures, f"a5_noise_scan.{CLIENT}", wire.ConfigName(config)))
        assert not noise.images
        assert not noise.errors
    with serving(tmp_path) as node:
        reply, whitened = talk(node.port, query), talk(node.port, dependent)

    assert reply.ids == [1019, 4]
    with (captures / "a6_dependency_query.server-to-client.bin").open("rb") as file:
        gadgetrons = {name: values[0] for name, values in wire.read_message(file).attributes.items()}
    ours = reply.dependencies[0]
    assert ours.keys() == gadgetrons.keys()
    assert ours["status"] == "success"
    for name in ("channels", "min_sigma", "max_sigma", "noise_dwell_time_us"):
        assert float(ours[name]) == pytest.approx(float(gadgetrons[name]), rel=1e-4)
    assert 4 * float(ours["mean_sigma"]) == pytest.approx(float(gadgetrons["mean_sigma"]), rel=1e-4)  # Theirs is a sum.

    replay(captures / "inputs/dep_data.h5", tmp_path / "out.h5", noise=read_noise(captures / "inputs/dep_noise.h5"))
    np.testing.assert_allclose(whitened.pixels, stored_pixels(tmp_path / "out.h5"), atol=1e-5 * whitened.pixels.max())
    assert whitened.pixels.max() > 5 * without.pixels.max()
    assert_shows_phantom(without.pixels, captures)
