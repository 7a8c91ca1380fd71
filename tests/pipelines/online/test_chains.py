"""The shipped chains, with what a live Gadgetron 4.7.2 was seen to need of them, and what it may send us."""

import io
import struct
from xml.etree import ElementTree

import numpy as np
import pytest

from gadgets.mrd import wire
from gadgets.mrd.messages import Flag
from pipelines.online.request import chain_files
from recon_core.metrics import relative_error
from tests.support.online import CLOSE, DEFAULT, gadget_config, small_scan, talk
from tests.support.scans import flagged, header, phantom, readouts

OLD_STYLE = "sparsetron_generic_cartesian"


def root_of(name):
    root = ElementTree.parse(chain_files()[name]).getroot()
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def parts_of(name):
    """The class of each reader, writer and gadget in order, with "us" for ours."""
    tags = ("reader", "writer", "gadget", "external")
    classes = [part.findtext("classname", "us") for part in root_of(name).iter() if part.tag in tags]
    return ["us" if one == "PythonGadget" else one for one in classes]


def config_of(name):
    """What Gadgetron sends us when it runs that chain."""
    root = root_of(name)
    if name == OLD_STYLE:
        properties = root.iterfind("gadget[classname='PythonGadget']/property")
        return gadget_config(**{one.findtext("name"): one.findtext("value") for one in properties})
    return wire.ConfigText(ElementTree.tostring(root.find("stream/external/configuration"), encoding="unicode"))


def bucket(lines):
    sizes = struct.pack("<13Q", len(lines), *[0] * 12)
    heads, samples = (one.head.to_bytes() for one in lines), (one.data.tobytes() for one in lines)
    return b"".join([struct.pack("<H", 1050), sizes, *heads, *samples])


@pytest.mark.parametrize("name", chain_files())
def test_each_chain_is_one_that_gadgetron_can_run_us_in(node, name):
    root, parts = root_of(name), parts_of(name)
    assert parts[0] == "GadgetIsmrmrdAcquisitionMessageReader"  # AcquisitionReader cannot decompress.
    assert "Waveform" in parts[1]
    assert parts[2].endswith("ImageWriter")
    assert parts.count("us") == 1
    # The one ruins integer pixels, and the others zero a phase image, or one in the units of a raw scan.
    assert not [part for part in parts if part.startswith(("AutoScale", "FloatTo"))]
    # Under the old root <external> is ignored in silence, and so are properties written as attributes.
    assert (root.tag == "gadgetronStreamConfiguration") == (name == OLD_STYLE) == (root.find(".//external") is None)
    assert 'name="peer" value="gadgetron"' in config_of(name).text
    reply = talk(node.port, config_of(name), small_scan().body)
    assert set(reply.ids) == {1008 if name == "sparsetron_whitening" else 1022, 4}


def test_the_old_style_chain_starts_our_entry_and_gives_the_presets_pixels(node):
    config = config_of(OLD_STYLE)
    assert '"python_module" value="pipelines.online.external"' in config.text
    assert '"python_class" value="reconstruct"' in config.text
    expected = talk(node.port, wire.ConfigName("Generic_Cartesian_Grappa.xml"), small_scan().body).pixels
    np.testing.assert_array_equal(talk(node.port, config, small_scan().body).pixels, expected)
    assert expected.dtype == np.uint16


@pytest.mark.parametrize("name", [name for name in chain_files() if "BucketToBufferGadget" in parts_of(name)])
def test_an_asymmetric_echo_is_padded_before_gadgetron_crops_and_buffers_it(name):
    order = ["AsymmetricEchoAdjustROGadget", "RemoveROOversamplingGadget", "BucketToBufferGadget"]
    assert [part for part in parts_of(name) if part in order] == order


@pytest.mark.parametrize("noise_scan", [True, False])
def test_behind_noise_adjust_the_image_is_that_of_the_raw_readouts(node, noise_scan):
    scan = small_scan(matrix=(64, 64), coils=8, noise_scan=noise_scan)
    expected = talk(node.port, DEFAULT, scan.body)
    passed = talk(node.port, gadget_config(stages="whiten"), scan.body).readouts
    lines = [wire.read_message(io.BytesIO(b"\xf0\3" + one.to_bytes())) for one in passed]
    reply = talk(node.port, config_of("sparsetron_after_buffering"), scan.header, bucket(lines), CLOSE)
    assert relative_error(reply.pixels, expected.pixels) < 1e-4
    meta = reply.images[0].meta
    assert meta["SparsetronNoiseSource"] == ("whitened upstream" if noise_scan else "estimated from the data")
    assert "SparsetronWarnings" not in meta


@pytest.mark.parametrize("name", ["sparsetron_after_buffering", "sparsetron_whitening"])
def test_chains_that_cannot_carry_epi_say_so(node, name):
    scan = small_scan(sampling="full", noise_scan=False)
    lines = [flagged(line, Flag.REVERSE * (number % 2)) for number, line in enumerate(scan.readouts)]
    data = [bucket(lines)] if "buffering" in name else lines
    reply = talk(node.port, config_of(name), scan.header, *data, CLOSE)
    assert not reply.images
    assert "EPI" in reply.failures[0]


@pytest.mark.parametrize(
    "train",
    [
        {"segment": 8},
        {"before": "<sequenceParameters><sequence_type>TurboSpinEcho</sequence_type></sequenceParameters>"},
    ],
)
def test_echo_trains_behind_the_buffering_are_marked_as_lacking_their_phase_correction(node, train):
    xml, lines = wire.HeaderText(header(**train).encode()), readouts(phantom())
    (buffered,), (plain,) = (
        talk(node.port, gadget_config(), xml, *data, CLOSE).images for data in ([bucket(lines)], lines)
    )
    assert "phase-correction" in buffered.meta["SparsetronWarnings"]
    assert "SparsetronWarnings" not in plain.meta


def test_bipolar_echoes_in_a_bucket_are_no_epi():
    lines = [flagged(line, Flag.REVERSE * line.head.contrast) for line in small_scan(contrasts=2).readouts]
    assert len(wire.read_message(io.BytesIO(bucket(lines))).messages) == len(lines)


GTQUERY = "<gadgetronStreamConfiguration><gadget><classname>DependencyQueryGadget</classname></gadget>"


@pytest.mark.parametrize(
    "config", [wire.ConfigName("gtquery.xml"), wire.ConfigText(f"{GTQUERY}</gadgetronStreamConfiguration>")]
)
@pytest.mark.parametrize("rest", [CLOSE, small_scan().header], ids=["alone", "with a header"])
def test_gtquery_gets_the_answer_that_gadgetron_gives(node, config, rest):
    reply = talk(node.port, config, rest)
    assert reply.ids == [1019, 4]
    assert reply.dependencies == [{"NoiseDependencies": "Dummy"}]


def nd_array(data_type, *shape, size):
    return struct.pack(f"<4H{len(shape)}Q", 1030, data_type, 1, len(shape), *shape) + bytes(size)


@pytest.mark.parametrize("config", [DEFAULT, gadget_config()], ids=["client", "gadget"])
def test_messages_that_we_do_not_need_are_passed_over_wherever_they_come(node, config, caplog):
    scan = small_scan()
    unneeded = [nd_array(7, 3, 5, size=120), nd_array(2, 0, size=0), nd_array(6, 400, 400, size=1_280_000)]
    unneeded += [wire.Response(1, "text"), wire.Dependency({"status": ["failed"]})]
    parts = [config, *unneeded, scan.header, *unneeded, *scan.readouts[:20], *unneeded, *scan.readouts[20:], *unneeded]
    np.testing.assert_array_equal(talk(node.port, *parts, CLOSE).pixels, talk(node.port, config, scan.body).pixels)
    assert caplog.text.count("NDArray") == 1


def test_an_array_of_the_ismrmrd_package_is_left_out_of_a_stream():
    serialization = pytest.importorskip("ismrmrd.serialization")
    if not hasattr(serialization.ProtocolSerializer, "_serialize_ndarray"):
        pytest.skip("this ismrmrd writes no NDArray")
    stream = io.BytesIO()
    with serialization.ProtocolSerializer(stream) as serializer:
        serializer.serialize(np.ones((2, 3, 4), np.complex128))
        serializer.serialize("after")
    assert list(wire.read_messages(io.BytesIO(stream.getvalue()))) == [wire.Text("after")]


@pytest.mark.parametrize(
    ("array", "reason"),
    [
        (nd_array(9, 1, size=0), "data_type"),
        (nd_array(5, 2**40, size=0), "limit"),
        (nd_array(5, *[1] * 99, size=0), "axes"),
    ],
    ids=["type", "size", "rank"],
)
def test_an_array_that_cannot_be_framed_is_refused(node, array, reason):
    assert reason in talk(node.port, DEFAULT, small_scan().header, array).errors[0]
