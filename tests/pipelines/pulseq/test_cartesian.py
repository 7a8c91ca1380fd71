"""Sequences whose readouts are lines of a grid, from the file to the image."""

from dataclasses import replace

import numpy as np
import pypulseq as pp
import pytest
from scipy.spatial.transform import Rotation

from gadgets.mrd.messages import Flag
from pipelines.configuration import load_pipeline
from pipelines.replay import reconstruct_file
from tests.support import pulseq
from tests.support.pulseq import (
    LINES,
    POSITION,
    SIZE,
    STEP,
    Script,
    error,
    gradient_echo,
    images_of,
    placed,
    spin_echo_train,
)

CENTRIC = sorted(LINES, key=abs)
UNDERSAMPLED = [ky for ky in LINES if ky % 2 == 0 or abs(ky) < 8]


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("lines", [LINES, CENTRIC, range(16, -16, -1), np.add(LINES, 0.5)])
def test_lines_in_any_order_give_the_image_and_its_field_of_view(tmp_path, lines, old):
    (image,), _ = images_of(gradient_echo(lines), tmp_path, old=old)
    assert image.head.field_of_view == pytest.approx((240, 240, 5))
    assert image.head.position == POSITION


def test_without_a_definition_the_gradients_and_the_pulse_give_the_size(tmp_path):
    (image,), _ = images_of(gradient_echo(script=Script(define=False)), tmp_path)
    assert image.head.field_of_view == pytest.approx((240, 240, 5), abs=0.11)


def test_oversampling_is_cropped_to_the_definition(tmp_path):
    (image,), _ = images_of(gradient_echo(np.arange(-24, 24) / 1.5, oversampling=2), tmp_path, bound=0.02)
    assert image.head.field_of_view == pytest.approx((240, 240, 5))


@pytest.mark.parametrize(("vendor", "way"), [("Siemens", -1), ("A simulator", 1)])
def test_interleaved_slices_are_told_by_their_frequency(tmp_path, vendor, way):
    script = Script()
    for ky in LINES:
        for number in (0, 2, 1):
            script.line(ky, number, position=0.008 * number - 0.006)
    images, _ = images_of(script, tmp_path, "slice", xml=pulseq.header(vendor=vendor))
    assert [image.head.position[2] - POSITION[2] for image in images] == pytest.approx(way * np.array([-6, 2, 10]))


@pytest.mark.parametrize("start", [-0.5, -0.25])
@pytest.mark.parametrize("bipolar", [True, False])
def test_echoes_become_contrasts(tmp_path, bipolar, start):
    script = gradient_echo(echoes=3, bipolar=bipolar, start=start)
    images_of(script, tmp_path, "contrast", bound=0.01 if start == -0.5 else 0.05)


@pytest.mark.parametrize("extra", [0, 0.3, 1])
def test_bipolar_echoes_are_aligned_in_phase_too(tmp_path, extra):
    script, span = Script(), SIZE * STEP
    for ky in LINES:
        script.pulse()
        script.go_to(-0.625 * span, ky * STEP, 0)
        script.read([span, 0], 0)
        script.move(extra * STEP, 0, 0)
        script.read([-span, 0], 0)
    images, _ = reconstruct_file(script.save(tmp_path), load_pipeline("default", {"outputs": ["complex"]}))
    first, second = (image.data for image in images)
    assert np.linalg.norm(first - second) < 0.02 * np.linalg.norm(first)


def test_echo_times_of_separate_excitations_become_contrasts(tmp_path):
    script = Script()
    for ky in LINES:
        for number in (1, 0):
            script.pulse()
            script.add(pp.make_delay(1e-3 + 2e-3 * number))
            script.go_to(-0.625 * SIZE * STEP, ky * STEP, 0)
            script.read([SIZE * STEP, 0], number)
    images_of(script, tmp_path, "contrast")


@pytest.mark.parametrize(("flip", "old"), [(180, False), (180, True), (120, True), (60, True), (90, True)])
def test_a_spin_echo_train_is_one_image(tmp_path, flip, old):
    script = Script()
    for shot in range(8):
        for number in range(2):
            spin_echo_train(script, [None, *LINES[shot::8]], [number] * 5, flip, 0.01 * number)
    images_of(script, tmp_path, "slice", old=old)


def test_a_train_with_two_contrasts(tmp_path):
    script = Script()
    for shot in range(16):
        spin_echo_train(script, [*LINES[shot::16]] * 2, [0, 0, 1, 1])
    images_of(script, tmp_path, "contrast")


def test_unencoded_echoes_of_a_train_are_phase_correction_lines(tmp_path):
    script = Script()
    spin_echo_train(script, [0] * 4, [0] * 4)
    for shot in range(8):
        spin_echo_train(script, LINES[shot::8], [0] * 4)
    _, journal = images_of(script, tmp_path)
    assert (journal.readouts["phase correction"], journal.readouts["imaging"]) == (4, SIZE)


@pytest.mark.parametrize("selective", [True, False])
@pytest.mark.parametrize("axes", [np.eye(3), np.eye(3)[[2, 0, 1]]])
def test_a_volume(tmp_path, selective, axes):
    script = Script(axes, depth=6)
    for ky in LINES:
        for kz in (0, -1, 1, -2, 2, -3):
            script.line(ky, 0, kz, selective=selective)
    (image,), _ = images_of(script, tmp_path)
    assert image.head.field_of_view == pytest.approx((240, 240, 30))
    assert np.allclose([image.head.read_dir, image.head.phase_dir, image.head.slice_dir], axes)


@pytest.mark.parametrize(
    "axes",
    [np.eye(3)[[1, 0, 2]], np.eye(3)[[1, 2, 0]], Rotation.from_euler("zyx", [25, -20, 15], degrees=True).as_matrix()],
)
def test_the_image_states_the_directions_of_a_turned_slice(tmp_path, axes):
    script = gradient_echo(script=Script(axes), position=0.02)
    (image,), _ = images_of(script, tmp_path, xml=pulseq.header(vendor="A simulator"))
    assert np.allclose([image.head.read_dir, image.head.phase_dir, image.head.slice_dir], axes, atol=1e-4)
    assert np.allclose(image.head.position, POSITION + 20 * axes[2], atol=0.01)
    assert image.head.field_of_view == pytest.approx((240, 240, 5), abs=0.11)


def test_slices_of_different_orientations(tmp_path):
    script = gradient_echo()
    script.axes = np.eye(3)[[1, 2, 0]]
    gradient_echo(script=script, shows=1)
    script.axes = np.eye(3)
    images, _ = images_of(script, tmp_path, "slice")
    assert [image.head.slice_dir for image in images] == [(0, 0, 1), (1, 0, 0)]


@pytest.mark.parametrize("lines", [range(-8, 16), range(-16, 8), range(16, -8, -1)])
def test_partial_fourier(tmp_path, lines):
    images_of(gradient_echo(lines), tmp_path, bound=0.05)


@pytest.mark.parametrize(
    "lines",
    [
        UNDERSAMPLED,
        [*LINES[::2], *range(-7, 8, 2)],
        [*range(-6, 6), *LINES[::2]],
        [*LINES[::2], *range(-6, 6)],
        [ky for ky in LINES if ky % 3 == 0 or abs(ky) < 7],
    ],
)
def test_undersampling_with_reference_lines(tmp_path, lines):
    images_of(gradient_echo(lines), tmp_path, bound=0.04)


def test_a_reference_scan_serves_the_repetitions_after_it(tmp_path):
    script = gradient_echo(range(-8, 8), shows=0)
    for number in range(3):
        gradient_echo(LINES[::2], script, number)
    _, journal = images_of(script, tmp_path, "repetition", bound=0.04)
    assert journal.readouts["calibration"] == 16


def test_passes_are_repetitions_and_repeats_within_one_are_averages(tmp_path):
    script = Script()
    for number in range(2):
        gradient_echo(np.repeat(LINES, 3), script, number)
    _, journal = images_of(script, tmp_path, "repetition")
    assert journal.readouts["imaging"] == 6 * SIZE


def test_frames_whose_lines_change(tmp_path):
    script = Script()
    for number in range(4):
        gradient_echo([ky for ky in LINES if ky % 2 == number % 2 or abs(ky) < 8], script, number)
    images_of(script, tmp_path, "repetition", bound=0.05)


@pytest.mark.parametrize("difference", ["flip", "inversion", "flow", "trigger"])
def test_repeats_that_were_weighted_differently_are_not_averaged(tmp_path, difference):
    script = Script()
    for ky in LINES:
        if difference == "trigger":
            script.add(pp.make_trigger("physio1", duration=1e-4))
        for number in range(2):
            if difference == "inversion":
                script.pulse(180, use="inversion", selective=False)
                script.add(pp.make_delay(0.002 + 0.003 * number))
            script.pulse(15 + 10 * number * (difference == "flip"))
            for way in (1, -1):
                script.move(0, 0, way * 600 * number * (difference == "flow"))
            script.go_to(-0.625 * SIZE * STEP, ky * STEP, 0)
            script.read([SIZE * STEP, 0], number)
    images_of(script, tmp_path, "phase" if difference == "trigger" else "set", old=True)


def test_labels_outrank_what_would_be_derived(tmp_path):
    script = Script()
    for number in range(2):
        script.label(SET=number)
        for average in range(2):
            script.label(AVG=average, LIN=0)
            for ky in LINES:
                for place in range(2):
                    script.label(SLC=1 - place)
                    script.line(ky, 2 * number + 1 - place, position=0.01 * place)
                script.add(pp.make_label("LIN", "INC", 1))
    images_of(script, tmp_path, "set", "slice")


def test_labelled_noise_navigators_and_reference_lines(tmp_path):
    script = Script()
    script.label(NOISE=1)
    for _ in range(8):
        script.listen(128)
    script.label(NOISE=0, NAV=1)
    gradient_echo([3, 4], script, 99)
    script.label(NAV=0)
    for ky in UNDERSAMPLED:
        script.label(REF=int(abs(ky) < 8), IMA=int(abs(ky) < 8 and ky % 2 == 0))
        script.line(ky, 0)
    _, journal = images_of(script, tmp_path, bound=0.04)
    assert journal.readouts == {
        "noise": 8,
        "navigator": 2,
        "calibration": 8,
        "calibration and imaging": 7,
        "imaging": 9,
    }


@pytest.mark.parametrize("dummy", [0, -16])
def test_unlabelled_noise_and_dummies(tmp_path, dummy):
    script = Script()
    for _ in range(16):
        script.listen(1024)  # Enough that whitening leaves the coils' weights as they are.
    for _ in range(3):
        script.pulse()
        script.move(300, 0, 900)
    gradient_echo([dummy] * 5, script, 99)
    _, journal = images_of(gradient_echo(script=script), tmp_path)
    assert journal.readouts == {"noise": 16, "navigator": 5, "imaging": SIZE}
    assert journal.facts["noise"] == "noise readouts"


@pytest.mark.parametrize("kind", ["centre line", "across", "no gradient", "own slice"])
def test_a_navigator_after_every_line_is_set_aside(tmp_path, kind):
    script, span = Script(), SIZE * STEP
    for ky in LINES:
        script.line(ky, 0)
        if kind == "own slice":
            script.pulse(position=0.05)
        if kind == "no gradient":
            script.listen()
            continue
        along = np.array([0, span] if kind == "across" else [span, 0])
        script.go_to(*-0.625 * along, 0)
        script.read(along, 99)
    _, journal = images_of(script, tmp_path)
    assert journal.readouts == {"navigator": SIZE, "imaging": SIZE}


def test_alternating_pulses_that_the_receiver_does_not_follow(tmp_path):
    script = Script()
    for ky in LINES:
        script.line(ky, 0, phase=np.pi * (ky % 2), adc_phase=0.0)
    images_of(script, tmp_path)


def test_other_phases_that_the_receiver_does_not_follow_get_a_warning(tmp_path):
    settings = load_pipeline("default", {"force": True})
    _, journal = reconstruct_file(gradient_echo(adc_phase=0.0).save(tmp_path), settings)
    assert any("that of its readouts does not" in text for text in journal.warnings)


def test_the_receivers_offsets_move_the_field_of_view_once(tmp_path):
    script, pixel, gradient = Script(), 0.24 / SIZE, SIZE * STEP / 6.4e-4
    for ky in LINES:
        script.line(ky, 0, adc_frequency=gradient * 2 * pixel, adc_phase=-2 * np.pi * ky * STEP * pixel)
    (image,), _ = reconstruct_file(script.save(tmp_path, xml=pulseq.header(vendor="A simulator")))
    assert np.subtract(image.head.position, POSITION) == pytest.approx([15, -7.5, 0], abs=0.01)
    image.data[:] = np.roll(image.data, (-1, 2), (-2, -1))
    assert error(image) < 0.01


def test_slices_whose_offset_is_in_the_shape_of_the_pulse(tmp_path):
    script = Script()
    for ky in LINES:
        for number in range(2):
            rf = pp.make_sinc_pulse(0.2, duration=1e-3, delay=1e-4, use="excitation", system=pulseq.SYSTEM)
            rf.signal = rf.signal * np.exp(2j * np.pi * 8000 * number * (rf.t - rf.center))
            script.add(rf, *script.trapezoids([0, 0, 8e5 * 1.1e-3], 1.2e-3))
            script.go_to(-0.625 * SIZE * STEP, ky * STEP, 0)
            script.read([SIZE * STEP, 0], number)
    images, _ = images_of(script, tmp_path, "slice", xml=pulseq.header(vendor="A simulator"))
    assert images[1].head.position[2] - images[0].head.position[2] == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize("stated", [None, pulseq.THICKNESS])
def test_a_volume_whose_depth_is_not_defined_or_is_that_of_one_partition(tmp_path, stated):
    script = Script(depth=4, define=False)
    if stated:
        script.sequence.set_definition("FOV", [0.24, 0.24, stated])
    for kz in range(-2, 2):
        gradient_echo(script=script, kz=kz, selective=False)
    (image,), _ = images_of(script, tmp_path)
    assert image.head.field_of_view == pytest.approx((240, 240, 20))


def test_frames_that_each_start_with_their_own_reference_lines(tmp_path):
    script = Script()
    for number in range(3):
        gradient_echo([*range(-7, 7), *LINES[::2]], script, number)
    images_of(script, tmp_path, "repetition", bound=0.04)


@pytest.mark.parametrize("lines", [UNDERSAMPLED, sorted(UNDERSAMPLED, key=lambda ky: abs(ky) < 8)])
def test_reference_lines_that_the_image_needs_although_no_label_says_so(tmp_path, lines):
    script = Script()
    for ky in lines:
        script.label(REF=int(abs(ky) < 8))
        script.line(ky, 0)
    images_of(script, tmp_path, bound=0.02)


def test_trains_that_take_the_same_lines_in_another_order_are_not_mixed(tmp_path):
    script = Script()
    for number, way in enumerate((1, -1)):
        for first in range(8):
            spin_echo_train(script, LINES[first::8][::way], [number] * 4)
    images_of(script, tmp_path, "repetition")


@pytest.mark.parametrize("lines", [LINES, sorted(LINES, key=abs)])
def test_central_lines_that_are_read_again_at_the_end_cost_the_image_no_others(tmp_path, lines):
    _, readouts = placed(gradient_echo([*lines, *range(-4, 4)]), tmp_path)
    imaged = {readout.head.kspace_encode_step_1 for readout in readouts if not readout.head.flags & Flag.CALIBRATION}
    assert imaged == set(range(SIZE))


def test_a_reference_scan_that_comes_last_is_no_repetition(tmp_path):
    images_of(gradient_echo([*LINES[::2], *range(-8, 8)]), tmp_path, bound=0.04)


def test_keyhole_frames_are_not_averaged_in_silence(tmp_path):
    _, journal = reconstruct_file(gradient_echo([*LINES, *range(-4, 4), *range(-4, 4)]).save(tmp_path))
    assert "label them with REP" in journal.warnings[0]


@pytest.mark.parametrize("lacking", [["slice_dir"], ["read_dir", "phase_dir", "slice_dir"]])
def test_slices_lie_apart_although_the_scan_lacks_directions(tmp_path, lacking):
    script = gradient_echo(script=gradient_echo(), shows=1, position=0.01)
    zeros = dict.fromkeys(lacking, (0.0, 0.0, 0.0))
    readouts = [replace(one, head=one.head._replace(**zeros)) for one in script.readouts()]
    images, _ = images_of(script, tmp_path, "slice", readouts=readouts, xml=pulseq.header(vendor="A simulator"))
    assert [image.head.position[2] for image in images] == pytest.approx([11, 21])
