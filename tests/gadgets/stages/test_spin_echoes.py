"""Trains of spin echoes, whose phase-correction lines are applied only where they help."""

import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from tests.support.scans import error, fft, flagged, header, ifft, mentions, phantom, readout, rss, run

KSPACE, ECHOES = phantom((64, 64), coils=4), 8
X = np.linspace(-1, 1, 64, endpoint=False)
ALTERNATING = [(echo % 2) * (0.9 + 1.2 * X) + 0.05 * echo for echo in range(ECHOES)]


def turned(line, phase):
    return fft(ifft(line, (-1,)) * np.exp(1j * phase), (-1,))


def train(shown, real, numbered=True, **fields):
    """Phase-correction lines with the phases `shown`, and then the shots of an image with the `real` ones."""
    made = [
        readout(turned(KSPACE[0, :, 32], phase), flags=Flag.PHASE_CORRECTION, segment=echo * numbered, **fields)
        for echo, phase in enumerate(shown)
    ]
    for shot, echo in np.ndindex(64 // ECHOES, ECHOES):
        y = echo * 64 // ECHOES + shot
        made.append(
            readout(turned(KSPACE[0, :, y], real[echo]), kspace_encode_step_1=y, segment=echo * numbered, **fields)
        )
    return [*made[:-1], flagged(made[-1], Flag.LAST_IN_SLICE)]


def outcome(lines, **limits):
    images, journal = run(header((64, 64), **limits), lines)
    return max(error(image.data[0], rss(KSPACE)) for image in images), journal


@pytest.mark.parametrize("numbered", [True, False])
def test_echoes_that_differ_are_aligned_in_every_slice(numbered):
    other = [-phase for phase in ALTERNATING]
    found, journal = outcome(
        train(ALTERNATING, ALTERNATING, numbered) + train(other, other, numbered, slice=1), slice=2
    )
    assert found < 1e-4 and mentions(journal.repairs, "aligned") and not journal.warnings


def test_without_the_lines_those_echoes_give_ghosts():
    assert outcome(train([], ALTERNATING))[0] > 0.1


@pytest.mark.parametrize("shown", [[0.05 * (echo % 2) for echo in range(ECHOES)], ALTERNATING], ids=["slight", "stale"])
def test_a_good_scan_is_left_as_it_is(shown):
    found, journal = outcome(train(shown, np.zeros(ECHOES)))
    assert found < 1e-5 and not journal.repairs and not journal.warnings


def test_lines_whose_echo_is_unknown_are_warned_of():
    lines = train(ALTERNATING, ALTERNATING, numbered=False)
    by_line = sorted(lines[ECHOES:], key=lambda line: line.head.kspace_encode_step_1)
    assert mentions(outcome(lines[:ECHOES] + by_line)[1].warnings, "which echo", "idx.segment")


def test_phase_lines_that_come_last_are_warned_of():
    lines = train(ALTERNATING, ALTERNATING)
    assert mentions(outcome(lines[ECHOES:] + lines[:ECHOES])[1].warnings, "came after")


def test_a_slice_without_phase_lines_takes_those_of_another_and_says_so():
    found, journal = outcome(train(ALTERNATING, ALTERNATING) + train([], ALTERNATING, slice=1), slice=2)
    assert found < 1e-4 and mentions(journal.warnings, "those of another")
