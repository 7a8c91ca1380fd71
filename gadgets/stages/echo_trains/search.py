"""Finds the errors of EPI lines from the samples alone."""

from itertools import product

import numpy as np

from gadgets.stages.echo_trains.errors import ODD_EVEN, PHASE, SLOPE, Echoes
from gadgets.stages.echo_trains.lattice import Lattice

_MOST_SHIFT = 6  # Pixels of k-space between forward and reversed echoes.
_TRIED_PHASES = np.arange(8) * np.pi / 4
_MOST_SWEEPS = 3


def odd_even(lattice: Lattice, echoes: Echoes) -> list[np.ndarray]:
    """Guesses at the phase, up to π, and the slope.

    In the product of the images of a shot's forward and reversed echoes, the object has that phase and its ghost the
    opposite sign. So the square of the product has twice the phase, wherever the two do not overlap. One guess stresses
    the edges, which seldom overlap, and the other the pixels in which both images are alike.
    """
    from scipy.ndimage import uniform_filter1d  # Slow to import, and only an EPI needs it.

    sizes = np.linalg.norm(lattice.lines, axis=(1, 2), keepdims=True)
    by_edges, by_likeness = np.zeros((2, len(echoes.x)), complex)
    for shot in range(echoes.shot_count):
        lines = lattice.lines * (echoes.groups == 2 * shot + np.arange(2)[:, None])[:, :, None, None]
        forward, backward = lattice.image(lines / (sizes + 1e-2 * sizes.max()))
        by_edges += np.square((forward.conj() * backward).sum(axis=1)).sum(axis=0)
        forward, backward = images = lattice.image(lines)
        energies = np.square(np.abs(images)).sum(axis=(0, 2))
        products = 2 * (forward.conj() * backward).sum(axis=1)
        likeness = uniform_filter1d(products, 3, 0, mode="wrap") / (
            uniform_filter1d(energies, 3, 0, mode="wrap") + 0.01 * energies.mean() + 1e-30
        )
        by_likeness += (np.square(likeness) * np.abs(likeness) ** 6).sum(axis=0)
    slopes = np.pi * np.arange(-_MOST_SHIFT, _MOST_SHIFT, 1 / 64)
    doubled = np.stack([by_edges / np.sqrt(np.abs(by_edges) + 1e-30), by_likeness])
    overlaps = doubled @ np.exp(-2j * np.outer(echoes.x, slopes))
    return [np.array([np.angle(one[best := np.abs(one).argmax()]) / 2, slopes[best]]) for one in overlaps]


def by_trial(lattice: Lattice, echoes: Echoes, errors: np.ndarray) -> np.ndarray:
    """`errors` with the best of all phases and slopes on a grid. It is slow, but also works in a much folded image."""
    lines = product(_TRIED_PHASES[:4] - np.pi / 4, np.pi * np.arange(-_MOST_SHIFT, _MOST_SHIFT, 1 / 4))
    trials = (np.concatenate([line, errors[SLOPE + 1 :]]) for line in lines)
    return min(trials, key=lambda trial: lattice.disorder(echoes.remedy(trial)).mean())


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
