"""Pulseq scans that take seconds each: folder runs, wrong sequences, volumes, and most of those off the grid."""

import numpy as np
import pypulseq as pp
import pytest

from gadgets.scan.memory import PROCESS_BYTES
from pipelines.configuration import load_pipeline
from pipelines.replay import reconstruct_file
from recon_core import InputError
from tests.support import pulseq
from tests.support.files import run, small_scan, stream_bytes
from tests.support.pulseq import (
    CENTRIC,
    EVEN,
    GOLDEN,
    LINES,
    SHUFFLED,
    SIZE,
    STEP,
    Script,
    changed,
    error,
    gradient_echo,
    images_of,
    picture,
    resemblance,
    spiral,
    spokes,
)


def test_a_batch_does_a_scan_again_when_its_sequence_changes(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    raw = gradient_echo(SHUFFLED).save(tmp_path / "in")
    arguments = "recon", raw.parent, "-o", tmp_path / "out", "--format", "npy"
    assert "Wrote" in run(capsys, *arguments).out
    assert resemblance(np.load(tmp_path / "out/scan.npy"), picture()) > 0.999
    assert "Wrote" not in run(capsys, *arguments).out
    gradient_echo(-SHUFFLED).write(raw.with_suffix(".seq"))
    assert "Wrote" in run(capsys, *arguments).out
    assert resemblance(np.load(tmp_path / "out/scan.npy"), np.roll(picture()[0, ::-1], 1, 0)) > 0.999


@pytest.mark.parametrize("folder", [False, True])
def test_recon_takes_a_memory_limit(tmp_path, capsys, folder):
    scan = small_scan(matrix=(256, 256), coils=16)
    (tmp_path / "in").mkdir()
    (tmp_path / "in/scan.mrd").write_bytes(stream_bytes(scan.xml, scan.acquisitions()))
    arguments = "recon", tmp_path / ("in" if folder else "in/scan.mrd"), "-o", tmp_path / "out", "--memory-limit"
    for size, words in ((str(PROCESS_BYTES + 10**6), "This scan needs about"), ("8", "8 bytes"), ("lots", "like 8GiB")):
        outcome = run(capsys, *arguments, size)
        assert (outcome.code, words in outcome.err) == (1, True), outcome.err
    assert run(capsys, *arguments, "8GiB").code == 0


def two_slices():
    return gradient_echo(range(-8, 8), gradient_echo(range(-8, 8), oversampling=2), 1, position=0.01, oversampling=2)


ALIKE = {
    "linear": lambda: gradient_echo(oversampling=2),
    "centric": lambda: gradient_echo(CENTRIC, oversampling=2),
    "even": lambda: spokes(np.arange(SIZE) * np.pi / SIZE),
    "golden": lambda: spokes(np.arange(SIZE) * np.pi * (5**0.5 - 1) / 2),
    "two slices": two_slices,
}


@pytest.mark.parametrize(("scan", "sequence"), [(one, other) for one in ALIKE for other in ALIKE if one != other])
def test_a_sequence_with_the_same_counts_that_the_samples_contradict(tmp_path, scan, sequence):
    readouts = [changed(one, acquisition_time_stamp=0) for one in ALIKE[scan]().readouts()]
    try:
        _, journal = reconstruct_file(ALIKE[sequence]().save(tmp_path, readouts))
    except InputError:
        return
    assert journal.warnings


def test_spokes_of_several_slices_echoes_and_frames(tmp_path):
    script = Script()
    for frame in range(2):
        for angle in EVEN:
            for place in range(2):
                spokes([angle], script, 4 * frame + 2 * place, echoes=2, position=0.01 * place)
    images_of(script, tmp_path, "repetition", "slice", "contrast", bound=0.03)


def test_a_stack_of_stars(tmp_path):
    script = Script(depth=4)
    for angle in EVEN:
        for kz in range(-2, 2):
            spokes([angle], script, kz=kz)
    images_of(script, tmp_path, bound=0.03)


def test_spokes_in_another_plane(tmp_path):
    axes = np.eye(3)[[1, 2, 0]]
    (image,), _ = images_of(spokes(EVEN, Script(axes)), tmp_path, bound=0.03)
    assert np.allclose([image.head.read_dir, image.head.phase_dir, image.head.slice_dir], axes)


def test_the_delay_of_a_spiral_is_fitted_unless_that_is_turned_off(tmp_path):
    _, journal = images_of(spiral(Script(delay=10e-6)), tmp_path, bound=0.03)
    assert float(journal.facts["gradient delays"].split()[0]) == pytest.approx(2.5, abs=0.05)
    (image,), _ = reconstruct_file(tmp_path / "scan.mrd", load_pipeline("default", {"gradient_delays": False}))
    assert error(image) > 0.05


def test_propeller_blades(tmp_path):
    script = Script()
    for angle in np.arange(7) * np.pi / 7:
        along, across = np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
        for ky in range(-4, 4):
            script.pulse()
            script.go_to(*(ky * across - 0.625 * 31 * along) * STEP, 0)
            script.read(along * 31 * STEP, 0, 2 * SIZE)
    images_of(script, tmp_path, bound=0.03)


def test_spokes_from_the_centre_with_half_pulses(tmp_path):
    script = Script(delay=1e-5)
    for angle in np.arange(104) * np.pi / 52:
        for way in (1, -1):
            rf = pp.make_block_pulse(0.2, duration=2e-4, delay=1e-4, use="excitation", system=pulseq.SYSTEM)
            script.add(rf, *script.trapezoids([0, 0, way * 300], 4e-4))
            script.go_to(0, 0, 0)
            script.read(np.array([np.cos(angle), np.sin(angle)]) * SIZE * STEP / 2, 0, 2 * SIZE, ramps=True)
    _, journal = images_of(script, tmp_path, bound=0.03)
    assert float(journal.facts["gradient delays"].split()[0]) == pytest.approx(10 / 15, abs=0.1)


def test_spokes_whose_signal_falls_to_a_tenth_are_not_doubted(tmp_path):
    script = spokes(GOLDEN)
    readouts = script.readouts()
    for number, readout in enumerate(readouts):
        readout.data[:] *= 0.1 + 0.9 * np.exp(-number / 3)
    (image,), _ = reconstruct_file(script.save(tmp_path, readouts))
    assert "SparsetronSuspect" not in image.attributes


@pytest.mark.parametrize("shift", [0, 1])
def test_a_volume_that_is_undersampled(tmp_path, shift):
    script = Script(depth=16)
    for kz in range(-8, 8):
        for ky in LINES:
            if (ky + shift * kz) % 2 == 0 or (abs(ky) < 8 and abs(kz) < 5):
                script.line(ky, 0, kz)
    images_of(script, tmp_path, bound=0.1)
