"""Scans that a converter has changed, and sequences that are not the scan's."""

from dataclasses import replace

import ismrmrd.xsd
import numpy as np
import pytest

from gadgets.dialects import dialect_of
from gadgets.dialects import pulseq as dialect
from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Flag
from gadgets.scan.journal import Journal
from pipelines.pulseq import with_sequence
from pipelines.replay import reconstruct_file
from recon_core import InputError
from tests.support import pulseq
from tests.support.pulseq import CENTRIC, LINES, SIZE, Script, changed, error, gradient_echo, images_of, spiral


def recounted(readouts, lines=True):
    return [
        changed(one, scan_counter=number + 1, **({"kspace_encode_step_1": number} if lines else {}))
        for number, one in enumerate(readouts)
    ]


def noise_scan(samples=SIZE, count=64):
    script = Script()
    for _ in range(count):
        script.listen(samples)
    return [changed(one, flags=one.head.flags | Flag.NOISE) for one in script.readouts()]


def with_noise(count=3):
    script = Script()
    for _ in range(count):
        script.listen()
    return gradient_echo(CENTRIC, script)


def test_the_header_is_rewritten_as_text_too_and_nothing_is_read_early(tmp_path):
    def never():
        raise AssertionError
        yield

    gradient_echo(echoes=2).write(tmp_path / "a.seq")
    header, _ = with_sequence(parse_header(pulseq.header()), never(), tmp_path / "a.seq", Journal())
    assert parse_header(header.xml) == header
    assert dialect_of(header) is dialect.DIALECT
    assert not dialect.DIALECT.counts_readouts(header)
    stated = ismrmrd.xsd.CreateFromDocument(header.xml)
    assert stated.encoding[0].encodingLimits.contrast.maximum == 1
    timing = stated.sequenceParameters
    assert (timing.TR, timing.TE, timing.flipAngle_deg) == ([3.72], [1.38, 2.34], [15])


def test_each_readout_leaves_before_the_next_is_taken(tmp_path):
    script = gradient_echo()
    script.write(tmp_path / "a.seq")
    source = iter(script.readouts())
    _, readouts = with_sequence(parse_header(pulseq.header()), source, tmp_path / "a.seq", Journal())
    next(readouts)
    assert len(list(source)) == SIZE - 1


@pytest.mark.parametrize("script", [gradient_echo, with_noise])
def test_a_noise_scan_that_the_converter_put_in_front(tmp_path, script):
    script = script()
    _, journal = images_of(script, tmp_path, bound=0.03, readouts=[*noise_scan(), *script.readouts()])
    assert journal.readouts["imaging"] == SIZE


@pytest.mark.parametrize("fate", ["dropped", "flagged"])
def test_the_sequences_own_noise_readouts(tmp_path, fate):
    script = with_noise(64)
    readouts = script.readouts()
    noise = [changed(one, flags=Flag.NOISE) for one in readouts[:64]] * (fate == "flagged")
    images_of(script, tmp_path, bound=0.03, readouts=noise + readouts[64:])


def test_an_adjustment_scan_in_front(tmp_path):
    script = gradient_echo(CENTRIC)
    prescan = [changed(one, flags=Flag.SURFACE_COIL_CORRECTION) for one in gradient_echo(oversampling=3).readouts()]
    _, journal = images_of(script, tmp_path, readouts=prescan + script.readouts())
    assert journal.readouts["coil prescan"] == SIZE


def test_long_readouts_that_came_in_pieces(tmp_path):
    script = spiral()
    pieces = [
        replace(changed(one, number_of_samples=125, flags=one.head.flags * (part == 3)), data=data)
        for one in script.readouts()
        for part, data in enumerate(np.split(one.data, 4, axis=1))
    ]
    (image,), journal = reconstruct_file(script.save(tmp_path, recounted(pieces)))
    assert error(image) < 0.03
    assert not journal.warnings
    assert "4 pieces" in journal.repairs[0]
    with pytest.raises(InputError, match="a piece of its readout 2 is missing"):
        reconstruct_file(script.save(tmp_path, [one for one in recounted(pieces) if one.head.scan_counter != 6]))


def test_samples_to_discard_that_the_sequence_does_not_have(tmp_path):
    script = gradient_echo(CENTRIC)
    padded = [
        replace(
            changed(one, number_of_samples=SIZE + 5, discard_pre=3, discard_post=2),
            data=np.pad(one.data, ((0, 0), (3, 2))),
        )
        for one in script.readouts()
    ]
    images_of(script, tmp_path, readouts=padded)


@pytest.mark.parametrize("counter", ["line", "scan counter"])
def test_lost_readouts_are_told_by_a_counter(tmp_path, counter):
    script = gradient_echo(LINES)
    kept = [one for number, one in enumerate(script.readouts()) if number not in (2, 3, 27)]
    kept = recounted(kept, False) if counter == "line" else [changed(one, kspace_encode_step_1=0) for one in kept]
    (image,), journal = reconstruct_file(script.save(tmp_path, kept))
    assert error(image) < 0.03
    assert "lacks 3 readouts" in journal.warnings[0]


def test_a_scan_counter_that_also_counts_other_packets(tmp_path):
    script = Script()
    for ky in CENTRIC:
        script.line(ky, 0, echoes=1)
        script.move(0, 0, 0)
        script.listen(400)
    readouts = [
        changed(one, kspace_encode_step_1=0, scan_counter=number + 1 + 4 * (number // 10))
        for number, one in enumerate(script.readouts())
    ]
    images_of(script, tmp_path, readouts=readouts)


def test_a_sequence_that_the_scanner_ran_several_times(tmp_path):
    once, twice = gradient_echo(CENTRIC), gradient_echo(CENTRIC, gradient_echo(CENTRIC), 1)
    limits = "<repetition><minimum>0</minimum><maximum>1</maximum><center>0</center></repetition>"
    readouts = [
        changed(one, repetition=number // SIZE, kspace_encode_step_1=number % SIZE)
        for number, one in enumerate(twice.readouts())
    ]
    images, journal = reconstruct_file(once.save(tmp_path, readouts, pulseq.header(limits=limits)))
    assert [image.head.repetition for image in images] == [0, 1]
    assert max(error(image, number) for number, image in enumerate(images)) < 0.01
    assert not journal.warnings


def test_a_scan_that_stopped_early_keeps_its_whole_images(tmp_path):
    script = gradient_echo(CENTRIC, gradient_echo(CENTRIC), 1, position=0.01)
    images, journal = reconstruct_file(script.save(tmp_path, script.readouts()[: SIZE + 4]))
    assert error(images[0]) < 0.01
    assert any("64 readouts, and the scan ends after 36. The scan stopped early" in text for text in journal.warnings)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"echoes": 2}, "it has 64 readouts, and the scan ends after 32"),
        ({"lines": range(-12, 12)}, "it has 24 readouts, and the scan has more"),
        ({"start": -0.25}, "readout 1 has 24 samples, and the scan's has 32"),
        ({"oversampling": 2}, "readout 1 has 64 samples, and the scan's has 32"),
    ],
)
def test_a_sequence_with_other_counts_is_refused(tmp_path, other, words):
    with pytest.raises(InputError, match=f"scan.seq does not belong to this scan: .*{words}"):
        reconstruct_file(gradient_echo(**other).save(tmp_path, gradient_echo().readouts()))


@pytest.mark.parametrize("name", ["SequenceVariant", "seq_signature"])
def test_a_sequence_with_another_signature_is_refused(tmp_path, name):
    script = gradient_echo()
    signature = script.write(tmp_path / "own.seq")
    _, journal = images_of(script, tmp_path, xml=pulseq.header(signature.upper(), name=name))
    assert journal.facts["sequence file"].endswith(f"{signature}, as in the header")
    with pytest.raises(InputError, match=f"but the scan was made with {signature}"):
        reconstruct_file(gradient_echo(flip=16).save(tmp_path, xml=pulseq.header(signature, name=name)))


def test_a_hash_that_means_something_else_is_let_be(tmp_path):
    images_of(gradient_echo(), tmp_path, xml=pulseq.header("0123456789abcdef" * 2, name="StudyToken"))


def test_a_sequence_whose_timing_the_scanners_clock_contradicts(tmp_path):
    script = gradient_echo()
    slow = [changed(one, acquisition_time_stamp=20_000_000 + 8 * n) for n, one in enumerate(script.readouts())]
    _, journal = reconstruct_file(script.save(tmp_path, slow))
    assert "If it is not the file that was run" in journal.warnings[0]


@pytest.mark.parametrize("lines", [CENTRIC, [ky for ky in LINES if ky % 2 == 0 or abs(ky) < 8]])
def test_true_line_numbers_under_a_header_without_limits_are_no_lost_readouts(tmp_path, lines):
    script = gradient_echo(lines)
    readouts = [
        changed(one, kspace_encode_step_1=ky + SIZE // 2, acquisition_time_stamp=0)
        for one, ky in zip(script.readouts(), lines, strict=True)
    ]
    images_of(script, tmp_path, bound=0.04, readouts=readouts)


def test_blocks_that_are_labelled_for_the_first_run_alone(tmp_path):
    once = Script()
    once.label(ONCE=1)
    gradient_echo([0] * 3, once, 99).label(ONCE=0)
    twice = gradient_echo(script=gradient_echo(script=gradient_echo([0] * 3, shows=99)), shows=1)
    limits = "<average><minimum>0</minimum><maximum>1</maximum><center>0</center></average>"
    images, _ = reconstruct_file(
        gradient_echo(script=once).save(tmp_path, twice.readouts(), pulseq.header(limits=limits))
    )
    assert [error(image, number) < 0.01 for number, image in enumerate(images)] == [True, True]


def test_the_right_signature_does_not_excuse_readouts_that_were_lost_without_a_trace(tmp_path):
    script = gradient_echo()
    xml, readouts = pulseq.header(script.write(tmp_path / "own.seq")), script.readouts()
    with pytest.raises(InputError, match=r"has the signature of scan\.seq, but not its readouts"):
        reconstruct_file(script.save(tmp_path, recounted(readouts[:2] + readouts[3:]), xml))


@pytest.mark.parametrize(
    ("other", "words"),
    [({"echoes": 2}, "64 readouts, and the scan ends after 32"), ({"oversampling": 2}, "has 64 samples")],
)
def test_other_counts_are_refused_although_no_flag_ends_the_scan(tmp_path, other, words):
    readouts = [changed(one, flags=0) for one in gradient_echo().readouts()]
    with pytest.raises(InputError, match=f"does not belong.*{words}"):
        reconstruct_file(gradient_echo(**other).save(tmp_path, readouts))
