import numpy as np
import pytest

from gadgets.mrd.messages import Flag, Purpose
from recon_core import InputError
from tests.support.scans import (
    changed,
    error,
    flagged,
    header,
    mentions,
    phantom,
    pixels,
    readout,
    readouts,
    rss,
    run,
    system,
)

KSPACE = phantom()
LINES = readouts(KSPACE)
JUNK = np.full((4, 32), 50)


def sequence(name):
    return f"<sequenceParameters><sequence_type>{name}</sequence_type></sequenceParameters>"


def parameter(name, value):
    text = f"<userParameterLong><name>{name}</name><value>{value}</value></userParameterLong>"
    return f"<userParameters>{text}</userParameters>"


@pytest.mark.parametrize(
    ("flags", "kind"),
    [
        (Flag.NAVIGATION, "navigator"),
        (Flag.DUMMY | Flag.CALIBRATION, "dummy"),
        (Flag.PHASE_CORRECTION | Flag.REVERSE | Flag.LAST_IN_SLICE, "phase correction"),
        (Flag.HP_FEEDBACK, "feedback"),
        (Flag.RT_FEEDBACK, "feedback"),
        (Flag.PHASE_STABILIZATION, "phase stabilisation"),
    ],
)
def test_other_kinds_of_line_are_set_aside_and_counted(flags, kind):
    extra = readout(JUNK[:, :20], flags=flags, kspace_encode_step_1=16)
    images, journal = run(header(), [extra, *LINES[:20], extra, *LINES[20:]])
    assert error(images[0].data[0], rss(KSPACE)) < 1e-5
    assert journal.readouts == {kind: 2, "imaging": 32}


def test_the_surface_coil_flag_alone_drops_nothing():
    noise = readout(JUNK, flags=Flag.NOISE | Flag.SURFACE_COIL_CORRECTION)
    for count in (3, 32):
        lines = [flagged(line, Flag.SURFACE_COIL_CORRECTION) for line in LINES[:count]] + LINES[count:]
        sorted_, _ = run(header(), [noise, *lines], ["sort"])
        assert [line.purpose for line in sorted_] == [Purpose.NOISE] + 32 * [Purpose.IMAGING]
        assert [line.head for line in sorted_[1:]] == [line.head for line in lines]


@pytest.mark.parametrize(("flags", "before"), [(Flag.SURFACE_COIL_CORRECTION, ""), (0, system(*"ABCD"))])
def test_body_coil_lines_are_kept_apart(flags, before):
    body = readouts(np.full((1, 2, 8, 32), 50), flags=flags)
    images, journal = run(header(before=before), [*body, *LINES[:9], *body, *LINES[9:]])
    assert error(images[0].data[0], rss(KSPACE)) < 1e-5
    assert journal.readouts == {"body coil": 16, "imaging": 32}


def test_a_prescan_with_the_array_itself_is_kept_apart():
    prescan = readouts(np.full((1, 4, 8, 16), 50), flags=Flag.SURFACE_COIL_CORRECTION)
    images, journal = run(header(), prescan + LINES)
    assert error(images[0].data[0], rss(KSPACE)) < 1e-5
    assert journal.readouts["coil prescan"] == 8


def test_fewer_coils_than_the_header_states():
    images, journal = run(header(before=system(*"ABCD")), readouts(KSPACE[:, :2]))
    assert error(images[0].data[0], rss(KSPACE[:, :2])) < 1e-5
    assert mentions(journal.repairs, "4 coils", "have 2")


@pytest.mark.parametrize(
    ("xml", "words"),
    [
        (header(before=sequence("GRASE")), "GRASE"),
        (header(trajectory="epi", before=parameter("MultiBandFactor", 3)), "multi-slice"),
        (header(extra="<multiband><multiband_factor>2</multiband_factor></multiband>"), "multi-slice"),
        (header(before=parameter("MultiBandFactor", 3)), "multi-slice"),
        (header(before=sequence("svs_se")), "spectroscopy"),
        (header(before=parameter("SpecVectorSize", 1024)), "spectroscopy"),
        (header(trajectory="radial"), "radial"),
    ],
    ids=lambda value: value[:12],
)
def test_refused_by_the_header(xml, words):
    with pytest.raises(InputError, match=words):
        run(xml, LINES)


@pytest.mark.parametrize(
    "before",
    [
        sequence("TurboSpinEcho"),
        sequence("Spectral fat suppression, repetitive"),
        parameter("MultiBandFactor", 1),
        parameter("EmbeddedRefLinesE1", 24),
        "<measurementInformation><protocolName>anatomy for EPI, SMS and svs</protocolName></measurementInformation>",
    ],
)
def test_ordinary_headers_are_not_refused(before):
    assert error(pixels(header(before=before), LINES), rss(KSPACE)) < 1e-5


@pytest.mark.parametrize(
    ("xml", "words"),
    [
        (header(trajectory="epi"), "trajectory says so"),
        (header(before=sequence("ep2d_diff")), "sequence_type says so"),
        (header(before=sequence("Flash")), "both directions"),
    ],
    ids=["trajectory", "sequence", "readouts"],
)
def test_a_list_of_stages_that_cannot_correct_epi_refuses_it(xml, words):
    train = [flagged(line, Flag.REVERSE * (y % 2)) for y, line in enumerate(LINES)]
    with pytest.raises(InputError, match=f"EPI.*{words}.*echo_trains"):
        run(xml, train, ["sort", "whiten"])


def test_a_scan_without_phase_encoding_is_spectroscopy():
    with pytest.raises(InputError, match="spectroscopy"):
        run(header((1, 32), average=4), [readout(JUNK, average=average) for average in range(4)])


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (flagged(LINES[5], 1 << 52), "compressed"),
        (changed(LINES[5], JUNK * np.nan), "Readout 5 .* not finite"),
        (changed(LINES[5], np.ones((6, 32))), "from 4 to 6"),
        (changed(LINES[5], np.ones((300, 32))), "limit is 256"),
        (changed(LINES[5], encoding_space_ref=2), "encoding_space_ref = 2"),
        (changed(LINES[5], discard_pre=20, discard_post=20), "leaves none"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_readout_is_named(bad, words):
    with pytest.raises(InputError, match=words):
        run(header(), [*LINES[:5], bad, *LINES[6:]])
