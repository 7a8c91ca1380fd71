"""EPI through the whole chain, against a scanner simulated in plain numpy."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from pipelines.chain import run_chain
from recon_core import InputError
from recon_core.metrics import match_scale
from tests.support.epi import Scanner, ghost
from tests.support.scans import changed, encoding, error, flagged, mentions, new_scan, run, system, vendor

PLAIN = Scanner()
Y, X = PLAIN.grid


def images(xml, lines, **settings):
    """(image, y, x) of a scan that gives no warning."""
    made, journal = run(xml, lines, **settings)
    assert not journal.warnings
    return np.stack([image.data[0, 0] for image in made])


def misfit(image, truth):
    return error(match_scale(image, truth), truth)


def diffusion(*b_values, counter="set"):
    listed = "".join(f"<diffusion><bvalue>{b_value}</bvalue></diffusion>" for b_value in b_values)
    return f"<sequenceParameters><diffusionDimension>{counter}</diffusionDimension>{listed}</sequenceParameters>"


@pytest.mark.parametrize("navigators", [True, False])
@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize(
    "faults",
    [
        {},
        {"ramp": 0},
        {"delay": -9, "phase": -1.2},
        {"phase": 2.6},
        {"delay": 0, "phase": 0},
        {"delay": 0, "slope": 5},
        {"channel_delays": 0.3},
        {"fill": 1.24},
        {"offset": 25},
    ],
    ids=str,
)
def test_the_ghost_is_under_one_per_cent(faults, coils, navigators):
    scanner = Scanner(coils=coils, **faults)
    (image,), truth = images(scanner.header(), scanner.image(navigators=navigators)), scanner.truth()
    assert ghost(image, truth) < 0.01 and misfit(image, truth) < 0.01


def test_those_errors_would_give_a_ghost():
    lines = [changed(line, line.data[:, ::-1]) if line.head.segment else line for line in PLAIN.image()[3:]]
    lines = [changed(line, flags=line.head.flags & ~Flag.REVERSE) for line in lines]
    (image,), _ = run(PLAIN.header(trajectory="cartesian", described=False), lines, force=True)
    assert ghost(image.data[0, 0], PLAIN.truth()) > 0.2


def test_the_samples_overrule_phase_correction_lines_that_are_off():
    lines = [*Scanner(delay=4, phase=0.8).image()[:3], *PLAIN.image()[3:]]
    assert ghost(images(PLAIN.header(), lines)[0], PLAIN.truth()) < 0.01


@pytest.mark.parametrize("offset", [0, 30])
def test_a_siemens_position_is_checked_before_it_is_taken_for_a_shift_of_the_receiver(offset):
    scanner = Scanner(offset=-offset)
    lines = [changed(line, position=(30.0, 0.0, 0.0)) for line in scanner.image()]
    assert misfit(images(scanner.header(before=vendor("Siemens")), lines, flip="none")[0], scanner.truth()) < 0.01


def test_the_noise_stays_white_and_in_snr_units():
    scanner = Scanner(coils=1, noise=0.01)
    lines = scanner.noise_scan() + [line for at in range(24) for line in scanner.image(gain=0, repetition=at)]
    noise = images(scanner.header(before=system(), repetition=24), lines, outputs=("complex",))
    assert noise.real.std() == pytest.approx(1, abs=0.03)
    spectrum = np.square(np.abs(np.fft.fft(noise))).mean(axis=(0, 1))
    assert spectrum.min() > 0.85 * spectrum.mean()  # Least squares would leave 0.3 at the edge.


@pytest.mark.parametrize("navigators", [True, False])
@pytest.mark.parametrize(("step", "bound"), [(2, 0.015), (3, 0.045)])
@pytest.mark.parametrize("reference", ["one shot", "segmented", "gradient echo", "a space of its own"])
def test_acceleration_with_a_separate_reference(reference, step, bound, navigators):
    first = {
        "one shot": lambda: PLAIN.reference(navigators=navigators),
        "segmented": lambda: PLAIN.reference(step, navigators=navigators),
        "gradient echo": PLAIN.gradient_echo_reference,
        "a space of its own": lambda: PLAIN.gradient_echo_reference(encoding_space_ref=1),
    }[reference]()
    xml = PLAIN.header(acceleration=step, mode="separate", more=encoding((48, 96), (48, 48), mode="separate"))
    (image,) = images(xml, PLAIN.noise_scan() + first + PLAIN.image(step, navigators=navigators))
    assert misfit(image, PLAIN.truth()) < bound


@pytest.mark.parametrize("limits", [(12, 47, 24), 48])
def test_partial_fourier(limits):
    assert misfit(images(PLAIN.header(lines=limits), PLAIN.image(first=12))[0], PLAIN.truth()) < 0.015


@pytest.mark.parametrize("navigators", [True, False])
def test_each_slice_echo_and_repetition_has_its_own_errors(navigators):
    lines, truths = [], {}
    for repetition, slice_ in np.ndindex(3, 3):
        scanner = Scanner(
            delay=3 + 0.7 * repetition - slice_, phase=0.3 * slice_ - 0.2 * repetition, fill=1 - slice_ / 9
        )
        for contrast in range(2):
            counters = {"repetition": repetition, "slice": slice_, "contrast": contrast}
            lines += scanner.image(navigators=navigators and not contrast, gain=0.6**contrast, **counters)
            truths[tuple(counters.values())] = scanner.truth(0.6**contrast)
    made, journal = run(PLAIN.header(slice=3, repetition=3, contrast=2), lines)
    found = {(one.head.repetition, one.head.slice, one.head.contrast): one.data[0, 0] for one in made}
    assert found.keys() == truths.keys() and not journal.warnings
    assert misfit(np.array([found[key] for key in truths]), np.array(list(truths.values()))) < 0.01


def test_an_image_leaves_as_soon_as_its_last_line_is_in():
    source = iter([line for at in range(2) for line in PLAIN.image(repetition=at, last=False)])
    next(run_chain(source, new_scan(PLAIN.header(repetition=2)), ["sort", "echo_trains", "align", "buffer"]))
    assert len(list(source)) == 3 + 48


@pytest.mark.parametrize("navigators", [True, False])
def test_an_empty_first_slice_misleads_no_other(navigators):
    lines = PLAIN.image(gain=0, navigators=navigators) + PLAIN.image(slice=1, navigators=navigators)
    assert misfit(images(PLAIN.header(slice=2), lines)[1], PLAIN.truth()) < 0.01


def test_a_faint_weighting_keeps_the_correction_of_the_bright_one():
    scanner, gain = Scanner(noise=0.004), 0.03 * np.exp(2j * X * Y + 3j * Y)
    lines = scanner.image(navigators=False) + scanner.image(navigators=False, gain=gain, average=1)
    made, _ = run(scanner.header(before=diffusion(0, 2000, counter="average"), average=2), lines)
    assert [image.attributes["SparsetronBValue"] for image in made] == [["0"], ["2000"]]
    faint, dark = made[1].data[0, 0], scanner.truth() < 0.01
    ghosted = np.roll(scanner.truth() > 0.5, 24, axis=0)
    assert faint[dark & ghosted].mean() < 1.05 * faint[dark & ~ghosted].mean()


@pytest.mark.parametrize("step", [1, 2])
def test_averages_with_phase_maps_of_their_own_lose_no_signal(step):
    gains = [1, np.exp(4j * X * Y + 3j * Y), np.exp(5j * X - 3j * Y**2)]
    lines = [line for at, gain in enumerate(gains) for line in PLAIN.image(step, late_gain=gain, average=at)]
    xml = PLAIN.header(acceleration=step, mode="separate", average=3)
    (image,), journal = run(xml, PLAIN.reference() * (step > 1) + lines)
    assert (image.head.phase, image.head.average, journal.warnings) == (0, 0, [])
    assert misfit(image.data[0, 0], PLAIN.truth()) < 0.02


@pytest.mark.parametrize("navigators", [True, False])
@pytest.mark.parametrize("phases", [(0, 0.6), (0, -0.5, 0.4), (0.2, 0.7, -0.3, 0.1)])
@pytest.mark.parametrize("coils", [1, 8])
def test_the_phase_between_shots_is_removed(coils, phases, navigators):
    scanner = Scanner(coils=coils)
    lines = scanner.segmented([np.exp(1j * phase * (1 + 0.3 * X)) for phase in phases], navigators=navigators)
    assert misfit(images(scanner.header(), lines)[0], scanner.truth()) < 0.012


def test_shots_that_differ_widely_are_placed_by_their_phase_lines_or_else_warned_of():
    scanner, gains = Scanner(fill=0.6), np.exp(1j * np.array([0, 2.5, 0.9, -2.2]))
    assert misfit(images(scanner.header(), scanner.segmented(gains))[0], scanner.truth()) < 0.012
    (image,), journal = run(scanner.header(), scanner.segmented(gains, navigators=False))
    assert mentions(journal.warnings, "may be shifted") and misfit(image.data[0, 0], scanner.truth()) < 0.012


def test_the_shots_of_several_slices_may_take_turns():
    lines = [
        line
        for shot, slice_ in np.ndindex(2, 2)
        for line in PLAIN.shot(range(shot, 48, 2), gain=np.exp(1j * shot * (slice_ - 0.4)), slice=slice_)
    ]
    assert misfit(images(PLAIN.header(slice=2), lines), np.array([PLAIN.truth()] * 2)) < 0.01


@pytest.mark.parametrize("strength", [0.8, 3])
def test_shots_with_a_curved_phase_are_refused_or_labelled(strength):
    lines = PLAIN.segmented([1, np.exp(1j * strength * (Y + X * Y)), np.exp(1j * strength * (X**2 - Y))], late=True)
    with pytest.raises(InputError, match=r"3 shots .* disagree"):
        run(PLAIN.header(), lines)
    assert run(PLAIN.header(), lines, force=True)[0][0].attributes["SparsetronSuspect"] == ["1"]


def test_weighted_shots_that_cannot_be_checked_are_refused():
    xml = PLAIN.header(before=diffusion(1000), acceleration=2, mode="separate")
    with pytest.raises(InputError, match=r"Diffusion weighting .* 2 shots"):
        run(xml, PLAIN.reference() + PLAIN.segmented([1, 1], 2))


def test_a_volume_is_corrected_partition_by_partition():
    weights = np.array([0, 0.5, 1, 1, 0.8, 0.3, 0, 0])
    gains = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(weights)))
    lines = [line for z, gain in enumerate(gains) for line in PLAIN.image(late_gain=gain, kspace_encode_step_2=z)]
    xml = PLAIN.header(partitions=8).replace("<z>1</z>", "<z>8</z>").replace("<z>2</z>", "<z>16</z>")
    (image,), journal = run(xml, lines)
    assert misfit(image.data[0], weights[:, None, None] * PLAIN.truth()) < 0.01 and not journal.warnings


def whole_train(lines):
    data, path = np.concatenate([line.data for line in lines], 1), np.concatenate([line.trajectory for line in lines])
    return [replace(changed(lines[-1], data, kspace_encode_step_1=0), trajectory=path)]


STORED = {
    "as it is": lambda lines: lines,
    "only counted": lambda lines: [changed(line, kspace_encode_step_1=0) for line in lines],
    "in matrix units": lambda lines: [replace(line, trajectory=line.trajectory * [96, 48]) for line in lines],
    "in one readout": whole_train,
}


@pytest.mark.parametrize("trajectory", ["other", "epi", "cartesian"])
@pytest.mark.parametrize("form", STORED)
def test_a_stored_trajectory_gives_the_ramps_directions_and_lines(form, trajectory):
    lines = STORED[form](PLAIN.shot(range(47, -1, -1), stored=True, navigators=False))
    assert misfit(images(PLAIN.header(trajectory=trajectory, described=False), lines)[0], PLAIN.truth()) < 0.01


def test_a_header_need_not_say_that_it_is_epi():
    scanner = Scanner(ramp=0)
    xml = scanner.header(trajectory="cartesian", described=False)
    assert misfit(images(xml, scanner.image(navigators=False))[0], scanner.truth()) < 0.01
    assert mentions(
        run(xml.replace("<encoding>", vendor("Siemens") + "<encoding>"), scanner.image())[1].warnings, "ramp"
    )


def test_echoes_that_the_converter_turned_round_are_corrected_too():
    scanner = Scanner(ramp=0)
    lines = [changed(line, line.data[:, ::-1]) if line.head.segment else line for line in scanner.image()[3:]]
    lines = [changed(line, flags=line.head.flags & ~Flag.REVERSE) for line in lines]
    assert ghost(images(scanner.header(), lines)[0], scanner.truth()) < 0.01


def test_an_asymmetric_echo():
    scanner = Scanner(ramp=0, delay=1)
    lines = [
        changed(line, line.data[:, :-24] if line.head.segment else line.data[:, 24:], center_sample=24)
        for line in scanner.image()
    ]
    assert misfit(images(scanner.header(), lines)[0], scanner.truth()) < 0.02


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("siemens", "settings"), [(False, {}), (True, {}), (True, {"pixel_order": "gadgetron"})])
def test_the_attributes_predict_how_far_off_resonance_moves_the_image(order, siemens, settings):
    def middle(frequency):
        scanner = Scanner(frequency=frequency, fill=0.7)
        centre = range(12, 36)[::order]
        first = [scanner.shot(centre[shot::2], flags=Flag.CALIBRATION, last=False) for shot in range(2)]
        lines = [*first[0], *first[1], *scanner.shot(range(0, 48, 2)[::order])]
        lines = [changed(line, line.data.conj()) for line in lines] if siemens else lines
        xml = scanner.header(before=vendor("Siemens") * siemens, acceleration=2, mode="separate")
        (image,), _ = run(xml, lines, **settings)
        return np.average(np.arange(48), weights=np.square(image.data[0, 0]).sum(axis=1)), image.attributes

    (before, _), (after, attributes) = middle(0), middle(0.3)
    assert attributes["SparsetronEchoSpacing"] == ["0.54"]
    hertz, way = 0.3 / (2 * np.pi * 0.54e-3), {"j": 1, "j-": -1}[attributes["SparsetronPhaseDirection"][0]]
    effective = float(attributes["SparsetronEffectiveEchoSpacing"][0]) / 1000
    assert after - before == pytest.approx(way * hertz * effective * 48, abs=0.1)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("<value>300</value>", "<value>100</value>", "does not fit a gradient"),
        ("<value>300</value>", "<value>soon</value>", "flatTopTime = 'soon'"),
        ("<value>96</value>", "<value>192</value>", "resampled"),
    ],
)
def test_times_that_cannot_be_right_are_named(old, new, words):
    with pytest.raises(InputError, match=words):
        run(PLAIN.header().replace(old, new), PLAIN.image())


def test_reversed_echoes_without_their_flag_are_refused():
    lines = [changed(line, flags=line.head.flags & ~Flag.REVERSE) for line in PLAIN.image()]
    with pytest.raises(InputError, match="both ways"):
        run(PLAIN.header(), lines)


def test_damaged_and_dummy_phase_lines_are_left_out():
    wrong = Scanner(phase=2.5).image()[:3]
    junk = [changed(wrong[0], wrong[0].data * np.nan), *(flagged(line, Flag.DUMMY) for line in wrong * 3)]
    assert misfit(images(PLAIN.header(), junk + PLAIN.image())[0], PLAIN.truth()) < 0.01


def test_simultaneous_slices_are_still_refused():
    other = Scanner(fill=0.7)
    references = PLAIN.reference() + other.reference(slice=1)
    both = [changed(one, one.data + two.data) for one, two in zip(PLAIN.image(), other.image(), strict=True)]
    with pytest.raises(InputError, match="multi-slice"):
        run(PLAIN.header(mode="separate", slice=2), references + both)


def test_a_reference_whose_shots_disagree_only_warns():
    gains = [1, np.exp(1j * (Y + X * Y))]
    first = [
        PLAIN.shot(range(12 + at, 36, 2), late_gain=gains[at], flags=Flag.CALIBRATION, last=False) for at in (0, 1)
    ]
    _, journal = run(PLAIN.header(acceleration=2, mode="separate"), [*first[0], *first[1], *PLAIN.image(2)])
    assert mentions(journal.warnings, "reference scan disagree")


def test_an_object_near_the_edge_stays_there_without_phase_lines():
    scanner = Scanner(fill=0.45, delay=0, phase=0.1)
    scanner.coil_images[:] = np.roll(scanner.coil_images, 32, axis=1)
    assert misfit(run(scanner.header(), scanner.image(navigators=False))[0][0].data[0, 0], scanner.truth()) < 0.015


@pytest.mark.parametrize("space", [0, 1])
def test_a_gradient_echo_reference_tells_the_object_from_its_ghost(space):
    scanner = Scanner(phase=2.6)
    xml = scanner.header(acceleration=3, mode="separate", more=encoding((48, 96), (48, 48), mode="separate"))
    lines = scanner.gradient_echo_reference(encoding_space_ref=space) + scanner.image(3, navigators=False)
    assert misfit(images(xml, lines)[0], scanner.truth()) < 0.045


def test_one_coil_and_no_dark_pixel_leave_the_ghost_to_the_phase_lines():
    scanner = Scanner(coils=1, body=1 + 0.2 * np.random.default_rng(0).random((12, 12)), fill=1.3, delay=1)
    scanner.coil_images[:] *= np.exp(-((X / 0.7) ** 8))
    assert misfit(images(scanner.header(), scanner.image())[0], scanner.truth()) < 0.01
    assert mentions(run(scanner.header(), scanner.image(navigators=False))[1].warnings, "ghost")


@pytest.mark.parametrize("numbered", [True, False])
def test_shots_whose_lines_are_stored_in_the_order_of_ky(numbered):
    shots = [PLAIN.shot(range(at, 48, 3), gain=1j**at, last=False, segment=at * numbered) for at in range(3)]
    lines = sorted((line for shot in shots for line in shot[3:]), key=lambda line: line.head.kspace_encode_step_1)
    (image,) = images(PLAIN.header(), [line for shot in shots for line in shot[:3]] + lines)
    assert misfit(image, PLAIN.truth()) < 0.01


def test_a_trajectory_of_kx_alone_gives_the_ramps():
    lines = [replace(line, trajectory=line.trajectory[:, :1]) for line in PLAIN.image(stored=True)]
    assert misfit(images(PLAIN.header(described=False), lines)[0], PLAIN.truth()) < 0.01


def test_the_blade_of_a_propeller_is_left_to_the_off_grid_path():
    lines = PLAIN.shot(range(14, 34), stored=True, navigators=False)
    passed, _ = run(PLAIN.header(trajectory="other", described=False), lines, ["sort", "echo_trains"])
    assert [line.data.shape for line in passed] == [(8, 96)] * 20
    assert mentions(run(PLAIN.header(described=False), lines, ["sort", "echo_trains"])[1].warnings, "not corrected")


def test_discarded_samples_are_not_part_of_the_trapezoid():
    lines = [
        changed(line, np.pad(line.data, [(0, 0), (4, 4)]), discard_pre=4, discard_post=4) for line in PLAIN.image()
    ]
    assert misfit(images(PLAIN.header(), lines)[0], PLAIN.truth()) < 0.01


def test_faint_weighted_shots_are_refused():
    scanner = Scanner(noise=0.3)
    with pytest.raises(InputError, match="Diffusion weighting"):
        run(scanner.header(before=diffusion(3000)), scanner.segmented([1, np.exp(3j * Y)], late=True))


def test_averages_that_differ_are_warned_of():
    lines = PLAIN.image() + PLAIN.image(gain=0.3, average=1)
    assert mentions(run(PLAIN.header(average=2), lines)[1].warnings, "averages differ")


def test_four_coils_find_the_ghost_of_a_twofold_image_without_phase_lines():
    scanner = Scanner(coils=4)
    lines = scanner.gradient_echo_reference() + scanner.image(2, navigators=False)
    assert misfit(images(scanner.header(acceleration=2, mode="separate"), lines)[0], scanner.truth()) < 0.02


def damaged(lines, random):
    kind, at = random.integers(9), random.integers(len(lines))
    line = lines[at]
    fields = {"kspace_encode_step_1": 60000, "discard_pre": 60, "discard_post": 200, "slice": 7, "center_sample": 0}
    if kind < 3:
        return [lines[:at], lines[at:], [lines[index] for index in random.permutation(len(lines))]][kind]
    if kind == 3:
        scale = random.choice([0, 1e-30, 1e15])
        return [changed(one, one.data * scale) for one in lines]
    replacements = [
        changed(line, line.data[:, : random.integers(1, 90)]),
        changed(line, line.data[:1]),
        changed(line, **dict([list(fields.items())[random.integers(len(fields))]])),
        changed(
            line, flags=line.head.flags ^ random.choice([Flag.REVERSE, Flag.CALIBRATION, Flag.PHASE_CORRECTION]).item()
        ),
        changed(line, position=(np.nan, 1e30, 0.0), sample_time_us=np.inf),
    ]
    return [*lines[:at], replacements[kind - 4], *lines[at + 1 :]]


@pytest.mark.parametrize("seed", range(24))
def test_a_damaged_scan_gives_finite_images_or_a_message(seed):
    random, scanner = np.random.default_rng(seed), Scanner(size=32, coils=3, ramp=120 * (seed % 3 > 0))
    stored, navigators = random.random(2) < (0.3, 0.6)
    lines = scanner.segmented([1, 1j][: 1 + seed % 2], stored=stored, navigators=navigators)
    for _ in range(1 + seed % 3):
        lines = damaged(lines, random) or lines
    with suppress(InputError):
        assert all(np.isfinite(image.data).all() for image in run(scanner.header(), lines)[0])
