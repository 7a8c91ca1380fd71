"""Real EPI scans, against plain numpy reconstructions that keep a faint ghost."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.epi import SCANS, ghost_level, undersampled
from gadgets.mrd.messages import Flag
from gadgets.scan import Scan
from gadgets.scan.settings import Settings
from pipelines.readers import open_input
from recon_core.metrics import match_scale
from tests.support.scans import error, run


def loaded(path):
    with open_input(path) as source:
        return source.header, list(source.messages())


def image_of(header, lines):
    (image,), journal = run(Scan(header, Settings(flip="none")), lines)
    assert not journal.warnings
    return image.data[0, 0]


@pytest.mark.parametrize("navigators", [True, False])
@pytest.mark.parametrize("name", SCANS)
def test_a_scan_matches_its_reference_with_less_ghost(shared_data, name, navigators):
    header, lines = loaded(shared_data / f"{name}.h5")
    image = image_of(header, [line for line in lines if navigators or not line.head.flags & Flag.PHASE_CORRECTION])
    reference = np.load(shared_data / f"{name}.reference.npy")
    assert error(match_scale(image, reference), reference) < 0.05  # Most of which is the reference's ghost.
    assert ghost_level(image, reference) < 0.55 * ghost_level(reference, reference)


@pytest.mark.parametrize("mode", ["separate", "embedded"])
@pytest.mark.parametrize("step", [2, 3])
def test_a_scan_that_is_undersampled_afterwards_unfolds(shared_data, step, mode):
    header, lines = loaded(shared_data / "field/epi-32ch.h5")
    full = image_of(header, lines)
    assert error(match_scale(image_of(*undersampled(header, lines, step, mode)), full), full) < 0.03


def test_real_lines_dealt_out_to_shots_give_the_same_image(shared_data):
    header, lines = loaded(shared_data / "field/epi-32ch.h5")
    shots = [
        replace(line, data=line.data * np.complex64(1j**shot))
        for shot in range(3)
        for line in lines[:3] + lines[3 + shot :: 3]
    ]
    assert error(image_of(header, shots), image_of(header, lines)) < 0.005


def test_a_stored_trajectory_alone_gives_the_reference(shared_data):
    image = image_of(*loaded(shared_data / "field/pulseq-epi-ramp-trajectory.h5"))
    reference = np.load(shared_data / "field/pulseq-epi-ramp.reference.npy").squeeze()
    assert error(match_scale(image, reference), reference) < 0.02
