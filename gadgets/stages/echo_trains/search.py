"""Finds the errors of EPI lines from the samples alone, and picks among those that the samples cannot tell apart."""

import numpy as np
import scipy.fft

from gadgets.stages.echo_trains.errors import ODD_EVEN, PHASE, SLOPE, Echoes
from gadgets.stages.echo_trains.lattice import Lattice

_MOST_SHIFT = 6  # Pixels of k-space between forward and reversed echoes.
_TRIED_PHASES = np.arange(8) * np.pi / 4
_MOST_SWEEPS = 3


def odd_even(lattice: Lattice, echoes: Echoes) -> np.ndarray:
    """The phase, up to π, and the slope.

    In the product of the images of a shot's forward and reversed echoes, the object has that phase and its ghost the
    opposite sign. So the square of the product has twice the phase everywhere. Edges are stressed, since they overlap
    with the ghost less than whole objects do.
    """
    energies = np.linalg.norm(lattice.lines, axis=(1, 2), keepdims=True)
    lines = lattice.lines / np.sqrt(energies + 1e-3 * energies.max())
    doubled = np.zeros(len(echoes.x), complex)
    for shot in range(echoes.shot_count):
        forward, backward = (lattice.image(lines * (echoes.groups == 2 * shot + way)[:, None, None]) for way in (0, 1))
        doubled += np.square((forward.conj() * backward).sum(axis=1)).sum(axis=0)
    slopes = np.pi * np.arange(-_MOST_SHIFT, _MOST_SHIFT, 1 / 64)
    overlaps = np.exp(-2j * np.outer(slopes, echoes.x)) @ (doubled / np.sqrt(np.abs(doubled) + 1e-30))
    best = np.abs(overlaps).argmax()
    return np.array([np.angle(overlaps[best]) / 2, slopes[best]])


def with_shot_phases(lattice: Lattice, echoes: Echoes, errors: np.ndarray) -> np.ndarray:
    """`errors` with the phase of each shot tried in turn, from a start at which neighbouring lines agree."""
    errors = errors.copy()
    lines = lattice.lines * echoes.remedy(errors)
    shots, phases = echoes.shots, errors[ODD_EVEN + PHASE :: 2]
    overlaps = np.zeros((echoes.shot_count,) * 2, complex)
    np.add.at(overlaps, (shots[1:], shots[:-1]), np.einsum("rcx,rcx->r", lines[1:], lines[:-1].conj()))
    np.fill_diagonal(overlaps, 0)
    overlaps /= np.abs(overlaps) + 1e-30
    vector = np.linalg.eigh(overlaps + overlaps.conj().T)[1][:, -1]
    phases += np.angle(vector[1:] * vector[0].conj())
    for _ in range(_MOST_SWEEPS):
        before = phases.copy()
        for shot in range(len(phases)):
            trials = errors + np.outer(_TRIED_PHASES, np.arange(len(errors)) == ODD_EVEN + 2 * shot)
            errors[:] = min(trials, key=lambda trial: lattice.disorder(echoes.remedy(trial)).mean())
        if np.array_equal(phases, before):
            break
    return errors


def shifted_twins(echoes: Echoes, errors: np.ndarray) -> list[np.ndarray]:
    """`errors`, and those that give the same image moved along y: a ghost can also be put in the object's place."""
    rows, period, twins = np.arange(len(echoes.shots)), 2 * echoes.shot_count, [errors]
    for shift in range(1, period):
        ramp = np.exp(2j * np.pi * shift * rows / period)
        means = np.zeros((echoes.shot_count, 2), complex)
        np.add.at(means, (echoes.shots, echoes.reversed_.astype(int)), ramp)
        turn = np.angle(np.vdot(means[:, 0], means[:, 1]))
        shots = means @ np.exp([0.5j * turn, -0.5j * turn])
        change = np.zeros_like(errors)
        change[PHASE], change[ODD_EVEN + PHASE :: 2] = turn, np.angle(shots[1:] * shots[0].conj())
        if abs(np.mean(ramp * echoes.remedy(change)[:, 0, 0])) > 0.999:
            twins.append(errors + change)
    return twins


def outline(lattice: Lattice, echoes: Echoes, errors: np.ndarray) -> np.ndarray:
    """The energy in each row of the image, with a mean of 1 and the middle of the field of view at n // 2."""
    energies = np.square(np.abs(lattice.image(lattice.lines * echoes.remedy(errors)))).sum(axis=(1, 2))
    return scipy.fft.fftshift(energies / energies.mean())


def phase_distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Between two sets of errors, on the circle: for the reversed echoes, and then for each shot."""
    difference = one - other
    return np.abs(np.angle(np.exp(1j * np.array([difference[PHASE], *difference[ODD_EVEN + PHASE :: 2]]))))


def from_line(line: np.ndarray, shot_count: int) -> np.ndarray:
    """The errors that consist of a phase and slope of the reversed echoes."""
    errors = np.zeros(ODD_EVEN + 2 * (shot_count - 1))
    errors[[PHASE, SLOPE]] = line
    return errors
