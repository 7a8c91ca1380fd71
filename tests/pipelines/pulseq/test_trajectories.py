"""Sequences whose readouts need a trajectory: EPI, spokes and spirals."""

from dataclasses import replace

import numpy as np
import pypulseq as pp
import pytest
from scipy.signal import resample
from scipy.spatial.transform import Rotation

from gadgets.mrd.messages import Flag
from pipelines.replay import reconstruct_file
from recon_core import InputError
from tests.support import pulseq
from tests.support.pulseq import (
    EVEN,
    GOLDEN,
    LINES,
    SIZE,
    STEP,
    WIDTH,
    Script,
    echo_planar,
    error,
    gradient_echo,
    images_of,
    placed,
    spiral,
    spokes,
)


@pytest.mark.parametrize("ramps", [False, True])
def test_what_the_chain_is_told_of_an_epi(tmp_path, ramps):
    script = Script()
    for _ in range(2):
        for position in (0.01, 0.0):
            echo_planar(script, LINES, 0, navigators=3, ramps=ramps, position=position)
    header, readouts = placed(script, tmp_path)
    (space,) = header.encodings
    assert (space.trajectory, space.encoded.matrix, space.encoded.field_of_view) == ("epi", (1, 32, 32), (5, 240, 240))
    assert float(header.value("sequenceParameters/echo_spacing")) == pytest.approx(1.16)
    for number, (readout, window) in enumerate(zip(readouts, script.windows, strict=True)):
        train, echo = divmod(number, SIZE + 3)
        assert (readout.head.repetition, readout.head.slice) == (train // 2, 1 - train % 2)
        assert readout.head.kspace_encode_step_1 == (echo - 3 if echo >= 3 else SIZE // 2)
        assert bool(readout.head.flags & Flag.PHASE_CORRECTION) == (echo < 3)
        assert bool(readout.head.flags & Flag.REVERSE) == (echo % 2 == 0)
        assert np.abs(readout.trajectory - window.k[:, :2] * WIDTH / SIZE).max() < 1e-4


@pytest.mark.parametrize("navigators", [0, 1, 3])
@pytest.mark.parametrize("ramps", [False, True])
def test_a_single_shot_epi_with_a_delay(tmp_path, ramps, navigators):
    images_of(echo_planar(Script(delay=6e-6), LINES, 0, navigators, ramps), tmp_path, bound=0.02)


@pytest.mark.parametrize("navigators", [0, 3])
def test_a_segmented_epi(tmp_path, navigators):
    script = Script()
    for shot in range(2):
        echo_planar(script, LINES[shot::2], 0, navigators)
    images_of(script, tmp_path, bound=0.02)
    assert [readout.head.segment for readout in placed(script, tmp_path)[1]] == [0] * (16 + navigators) + [1] * (
        16 + navigators
    )


def test_a_segmented_gradient_echo_has_too_many_shots_for_an_epi(tmp_path):
    script = Script()
    for first in range(-17, 0):
        echo_planar(script, [first, first + 17], 0)
    (image,), journal = reconstruct_file(script.save(tmp_path))
    assert image.data.shape == (1, 1, 34, SIZE)
    assert error(replace(image, data=resample(image.data, SIZE, axis=2))) < 0.02
    assert ["opposite directions" in text for text in journal.warnings] == [True]


def test_blip_up_and_blip_down_are_not_mixed(tmp_path):
    images_of(echo_planar(echo_planar(Script(), LINES, 0), LINES[::-1], 1), tmp_path, "repetition")


def test_an_epi_that_starts_at_the_centre_keeps_its_first_line(tmp_path):
    flags = [readout.head.flags for readout in placed(echo_planar(Script(), range(16), 0, 2), tmp_path)[1]]
    assert [bool(each & Flag.PHASE_CORRECTION) for each in flags] == [True] * 2 + [False] * 16


def test_an_epi_after_a_train_without_blips(tmp_path):
    script = echo_planar(Script(delay=4e-6), [0] * SIZE, 0)
    _, journal = images_of(echo_planar(script, LINES, 0), tmp_path, bound=0.02)
    assert journal.readouts["phase correction"] == SIZE


def test_a_multi_echo_epi(tmp_path):
    script = echo_planar(Script(), [*LINES, *LINES], 0)
    for window in script.windows[SIZE:]:
        window.shows = 1
    images_of(script, tmp_path, "contrast", bound=0.02)


@pytest.mark.parametrize("reference", ["gradient echo", "two shots"])
def test_an_undersampled_epi_with_a_reference_scan(tmp_path, reference):
    script = gradient_echo(range(-8, 8)) if reference == "gradient echo" else Script()
    for shot in range(2) if reference == "two shots" else ():
        echo_planar(script, range(shot - 8, 8, 2), 0, navigators=3)
    for number in range(2):
        echo_planar(script, LINES[::2], number, navigators=3)
    _, journal = images_of(script, tmp_path, "repetition", bound=0.05)
    assert journal.readouts["calibration"] == 16


@pytest.mark.parametrize("angles", [EVEN, GOLDEN, 2 * EVEN[:51] * 52 / 51])
def test_spokes_with_a_delay(tmp_path, angles):
    (image,), journal = images_of(spokes(angles, Script(delay=8e-6)), tmp_path, bound=0.03)
    assert journal.facts["gradient delays"].startswith("x -0.80, y -0.80")
    assert image.head.field_of_view == pytest.approx((240, 240, 5))


def test_spokes_that_the_rotation_extension_turns(tmp_path):
    """pypulseq 1.5.0 cannot write it, so it is added to the text of a file whose spokes all run along x."""
    raw = spokes(EVEN * 0).save(tmp_path, spokes(EVEN).readouts())
    head, rest = (tmp_path / "scan.seq").read_text().split("[BLOCKS]\n")
    blocks, rest = rest.split("\n\n", 1)
    rows = [f"{row.rsplit(maxsplit=1)[0]} {number // 4 + 1}" for number, row in enumerate(blocks.splitlines())]
    links = [f"{number} 7 {number} 0" for number in range(1, len(EVEN) + 1)]
    turns = [f"{number} {np.cos(angle / 2):.6f} 0 0 {np.sin(angle / 2):.6f}" for number, angle in enumerate(EVEN, 1)]
    parts = [head + "[BLOCKS]", *rows, "\n[EXTENSIONS]", *links, "\nextension ROTATIONS 7", *turns, "", rest]
    (tmp_path / "scan.seq").write_text("\n".join(parts).split("\n[SIGNATURE]")[0])
    (image,), journal = reconstruct_file(raw)
    assert error(image) < 0.03
    assert not journal.warnings


@pytest.mark.parametrize("old", [False, True])
def test_a_spiral(tmp_path, old):
    _, journal = images_of(spiral(), tmp_path, bound=0.03, old=old)
    assert journal.facts["trajectory"].startswith("spiral, 6 shots")


def test_lines_that_are_sampled_on_their_ramps_go_off_the_grid(tmp_path):
    script = Script()
    for ky in LINES:
        script.pulse()
        script.go_to(-SIZE * STEP / 2, ky * STEP, 0)
        script.read([SIZE * STEP, 0], 0, 2 * SIZE, ramps=True)
    images_of(script, tmp_path, bound=0.03)


def refusal(script, folder):
    with pytest.raises(InputError, match=r"scan\.seq") as caught:
        reconstruct_file(script.save(folder))
    return str(caught.value)


def test_spokes_in_three_dimensions_are_refused(tmp_path):
    script = Script()
    for turn in Rotation.random(20, random_state=0):
        script.axes = turn.as_matrix()
        spokes([0], script, selective=False)
    assert "3D radial" in refusal(script, tmp_path)


def test_a_multiband_pulse_is_refused(tmp_path):
    script = Script()
    times = np.arange(-499.5, 500) * 1e-6
    wave = np.sinc(4000 * times) * np.hanning(1000) * np.cos(2 * np.pi * 8000 * times) + 0.01 * np.hanning(1000)
    for ky in LINES:
        rf = pp.make_arbitrary_rf(wave, 0.01, use="excitation", delay=1e-4, system=pulseq.SYSTEM)
        script.add(rf, *script.trapezoids([0, 0, 800], 1.2e-3))
        script.go_to(-0.625 * SIZE * STEP, ky * STEP, 0)
        script.read([SIZE * STEP, 0], 0)
    assert "simultaneous multi-slice" in refusal(script, tmp_path)


def test_spectroscopic_imaging_and_projections_are_refused(tmp_path):
    script = Script()
    for ky in LINES:
        script.pulse()
        script.go_to(0, ky * STEP, 0)
        script.listen()
    assert "spectroscopy" in refusal(script, tmp_path)
    assert "no phase encoding" in refusal(gradient_echo([0] * 8), tmp_path)


@pytest.mark.parametrize(("delay", "samples", "dwell"), [(0, 2048, 1e-5), (6e-6, 2048, 1e-5), (6e-6, 2400, 8.5e-6)])
def test_an_epi_that_is_read_in_one_piece(tmp_path, delay, samples, dwell):
    script, lobe = Script(delay=delay), np.interp(np.arange(64) + 0.5, [0, 8, 56, 64], [0, 1, 1, 0])
    blip = np.interp(np.arange(64) + 0.5, [0, 4, 60, 64], [1, 0, 0, 1])
    along = np.outer((-1) ** np.arange(SIZE), lobe * SIZE * STEP / lobe.sum() / 1e-5).ravel()
    across = np.tile(blip * STEP / blip.sum() / 1e-5, SIZE)
    across[:4] = across[-4:] = 0
    script.pulse()
    script.go_to(-SIZE * STEP / 2, -SIZE * STEP / 2, 0)
    waves = [
        pp.make_arbitrary_grad(axis, wave, first=0, last=0, delay=2e-5, system=pulseq.SYSTEM)
        for axis, wave in (("x", along), ("y", across))
    ]
    script.add(pp.make_adc(samples, dwell=dwell, delay=2e-5, system=pulseq.SYSTEM), *waves, shows=0)
    (image,), journal = reconstruct_file(script.save(tmp_path))
    assert error(image) < 0.03
    assert not journal.warnings
