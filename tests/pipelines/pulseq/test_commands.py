"""How the commands come by a sequence, and the real scans that have one."""

import shutil
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest

from gadgets.mrd.header import parse_header
from pipelines.replay import reconstruct_file
from recon_core import InputError
from tests.support import pulseq
from tests.support.files import run, small_scan, stream_bytes
from tests.support.pulseq import LINES, SHUFFLED, SIZE, error, gradient_echo, picture, resemblance


@pytest.fixture
def raw(tmp_path):
    (tmp_path / "in").mkdir()
    return gradient_echo(SHUFFLED).save(tmp_path / "in")


def test_recon_takes_the_named_file_before_the_one_beside_the_input(raw, tmp_path, capsys):
    named = shutil.move(raw.with_suffix(".seq"), tmp_path / "other.seq")
    gradient_echo(echoes=2).write(raw.with_suffix(".seq"))
    outcome = run(capsys, "recon", raw, "-o", tmp_path / "out.h5", "--sequence", named)
    assert outcome.code == 0
    assert "other.seq: cartesian, 32 readouts" in outcome.out
    with h5py.File(tmp_path / "out.h5") as file:
        assert resemblance(file["dataset/image_1/data"][()], picture()) > 0.999
        assert parse_header(file["dataset/xml"][0]).encodings[0].recon.matrix == (1, SIZE, SIZE)


def test_without_its_sequence_the_refusal_names_the_option(raw, tmp_path, capsys):
    outcome = run(capsys, "recon", raw, "-o", tmp_path / "out.npy", "--sequence", "none")
    assert outcome.code == 1
    assert "--sequence" in outcome.err


def test_mistakes_with_the_option(raw, tmp_path, capsys):
    np.save(tmp_path / "array.npy", np.ones((2, 16, 16), np.complex64))
    for input, sequence, words in [
        (raw, tmp_path / "absent.seq", "absent.seq. It cannot be read"),
        (raw, raw, "not a Pulseq text file"),
        (raw, tmp_path, "Name the .seq file"),
        (tmp_path / "array.npy", raw.with_suffix(".seq"), "places the readouts of an MRD scan"),
    ]:
        outcome = run(capsys, "recon", input, "-o", tmp_path / "out.npy", "--sequence", sequence)
        assert (outcome.code, words in outcome.err) == (1, True), outcome.err
    before = raw.with_suffix(".seq").read_bytes()
    assert run(capsys, "recon", raw, "-o", raw.with_suffix(".seq"), "--format", "hdf5").code == 1
    assert raw.with_suffix(".seq").read_bytes() == before


def test_a_folder_of_sequences_is_searched_by_signature(tmp_path):
    script = gradient_echo(SHUFFLED)
    raw = script.save(tmp_path, xml=pulseq.header(script.write(tmp_path / "a.seq")))
    gradient_echo().write(raw.with_suffix(".seq"))
    assert error(reconstruct_file(raw, sequence=tmp_path)[0][0]) < 0.01


def test_info_and_compare_find_it_too(raw, tmp_path, capsys):
    outcome = run(capsys, "info", raw)
    assert "encoded 32 x 32 over 240 x 240 x 5 mm" in outcome.out
    assert "TE 1.38 ms" in outcome.out
    assert run(capsys, "compare", raw, "-o", tmp_path / "scores", "--method", "sense", "-R", "1.3").code == 0
    assert run(capsys, "compare", raw, "-o", tmp_path / "none", "--method", "sense", "--sequence", "none").code == 1


def test_without_the_extra(raw, tmp_path, monkeypatch):
    plain = gradient_echo().save(tmp_path)
    monkeypatch.setitem(sys.modules, "pypulseq", None)
    for keywords in ({}, {"sequence": raw.with_suffix(".seq")}):
        with pytest.raises(InputError, match=r"pip install 'sparsetron\[pulseq\]'"):
            reconstruct_file(raw, **keywords)
    images, journal = reconstruct_file(plain)
    assert len(images) == 1
    assert "sparsetron[pulseq]" in journal.warnings[0]


@pytest.mark.parametrize("beside", ["another sequence", "no sequence"])
def test_a_labelled_scan_is_not_lost_to_a_file_beside_it(tmp_path, beside):
    scan = small_scan()
    (tmp_path / "scan.mrd").write_bytes(stream_bytes(scan.xml, scan.acquisitions()))
    (before,), _ = reconstruct_file(tmp_path / "scan.mrd")
    gradient_echo().write(tmp_path / "scan.seq")
    if beside == "no sequence":
        (tmp_path / "scan.seq").write_text("ACGT")
    (after,), journal = reconstruct_file(tmp_path / "scan.mrd")
    assert np.array_equal(before.data, after.data)
    assert "without the sequence beside it" in journal.warnings[0]
    with pytest.raises(InputError, match=r"scan\.seq"):
        reconstruct_file(tmp_path / "scan.mrd", sequence=tmp_path / "scan.seq")


def test_a_scans_own_counters_outrank_those_guessed_from_a_sequence_beside_it(tmp_path):
    script = gradient_echo(script=gradient_echo(), shows=1)
    readouts = [
        replace(one, head=one.head._replace(kspace_encode_step_1=number % SIZE, set=number // SIZE))
        for number, one in enumerate(script.readouts())
    ]
    raw = script.save(tmp_path, readouts, pulseq.header(last_line=SIZE - 1))
    images, journal = reconstruct_file(raw)
    assert [image.head.set for image in images] == [0, 1]
    assert "was not used" in journal.facts["sequence file"]
    assert [image.head.repetition for image in reconstruct_file(raw, sequence=raw.with_suffix(".seq"))[0]] == [0, 1]


def test_a_counter_that_only_counts_the_readouts_does_not_outrank_it(tmp_path):
    script = gradient_echo(SHUFFLED)
    readouts = [replace(one, head=one.head._replace(repetition=at)) for at, one in enumerate(script.readouts())]
    pulseq.images_of(script, tmp_path, readouts=readouts, xml=pulseq.header(vendor="A simulator", last_line=63))


def test_slices_that_the_scanner_placed_stay_where_they_are(tmp_path):
    script = pulseq.Script()
    for ky in LINES:
        for number in range(2):
            script.label(SLC=number)
            script.line(ky, number, position=0.01 * number)
    limits = "<slice><minimum>0</minimum><maximum>1</maximum><center>0</center></slice>"
    for apart, wanted in ((7.0, [0, 7]), (0.0, [0, -10])):
        readouts = [
            replace(one, head=one.head._replace(slice=number % 2, position=(0.0, 0.0, apart * (number % 2))))
            for number, one in enumerate(script.readouts())
        ]
        images, _ = reconstruct_file(script.save(tmp_path, readouts, pulseq.header(last_line=31, limits=limits)))
        assert [image.head.position[2] for image in images] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("name", "counter", "width", "least"),
    [
        ("tse", "slice", 220, 0.9999),
        ("3echo-bipolar", "contrast", 256, 0.9999),
        ("wrong-fov", "slice", 256, 0.9999),
        ("epi-flat", "slice", 220, 0.999),
        ("epi-ramp", "slice", 220, 0.999),
        ("radial", "slice", 256, 0.985),  # The reference has streaks.
    ],
)
def test_real_scans_give_their_references(shared_data, name, counter, width, least):
    images, journal = reconstruct_file(shared_data / f"field/pulseq-{name}.h5")
    reference = np.load(shared_data / f"field/pulseq-{name}.reference.npy")
    reference = reference.reshape(-1, *reference.shape[-2:])
    assert [getattr(image.head, counter) for image in images] == list(range(len(reference)))
    for number, image in enumerate(images):
        scores = [resemblance(image.data, plane) for plane in reference]
        assert np.argmax(scores) == number
        assert scores[number] > least
        assert image.head.field_of_view[:2] == pytest.approx((width, width), rel=0.005)
    assert not journal.warnings


@pytest.mark.parametrize(
    ("scan", "sequence", "words"),
    [
        ("press", "press", "spectroscopy"),
        ("wrong-fov", "3echo-bipolar", "does not belong"),
        ("3echo-bipolar", "wrong-fov", "does not belong"),
        ("tse", "wrong-fov", "does not belong"),
        ("radial", "wrong-fov", "force = true"),
        ("wrong-fov", "radial", "force = true"),
    ],
)
def test_real_scans_that_are_refused(shared_data, scan, sequence, words):
    with pytest.raises(InputError, match=words):
        reconstruct_file(shared_data / f"field/pulseq-{scan}.h5", sequence=shared_data / f"field/pulseq-{sequence}.seq")
