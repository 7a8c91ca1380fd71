"""Chooses where an EPI image lies along the phase axis.

A phase of π between the echoes puts the ghost in the object's place, and a ramp of phase over the shots moves the image
likewise. The samples fit all of these twins equally well, so other evidence must choose.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from gadgets.stages.echo_trains.errors import ODD_EVEN, PHASE, Echoes
from gadgets.stages.echo_trains.lattice import Lattice

_STEADY = 0.85  # The length of the mean phasor of shots that differ as little as breathing makes them.


@dataclass(frozen=True)
class Evidence:
    """`expected` errors, which may hold for the echoes and for the shots. `outline` is of the slice's last image."""

    expected: np.ndarray
    of_echoes: bool
    of_shots: bool
    outline: np.ndarray | None


def placed(lattice: Lattice, rows: Echoes, errors: np.ndarray, evidence: Evidence) -> tuple[np.ndarray, bool]:
    """The likeliest twin of `errors`, and whether the evidence leaves little doubt of it."""
    expected, twins, sure = evidence.expected, _twins(rows, errors), True
    if evidence.of_echoes:
        twins = [one for one in twins if abs(_turns(one - expected)[0]) <= np.pi / 2] or twins
    twins.sort(key=lambda one: float(np.linalg.norm(_turns(one - expected))))
    chosen = twins[0]
    if len(twins) > 1 and not evidence.of_shots:
        outlines = np.array([outline(lattice, rows, one) for one in twins])
        if evidence.outline is not None and len(evidence.outline) == lattice.height:
            chosen = twins[(outlines @ evidence.outline).argmax()]
        else:
            # An object is seldom cut by the edge of the field of view, but a folded one always is.
            edges = outlines[:, [0, -1]].mean(axis=1) * (lattice.step == 1)
            likely = np.flatnonzero(edges <= 3 * edges.min() + 0.02)
            # Scanners keep the phase between the echoes small, so that is given up last.
            small = [at for at in likely if abs(_turns(twins[at])[0]) <= np.pi / 2]
            likely = np.array(small) if small else likely
            chosen = twins[likely[0]]
            if len(likely) > 1 and abs(np.exp(1j * np.array([0, *_turns(chosen)[1:]])).mean()) < _STEADY:
                middle = np.cos(np.linspace(-np.pi, np.pi, lattice.height, endpoint=False))
                chosen, sure = twins[likely[(outlines[likely] @ middle).argmax()]], False
    # Half of this phase goes to each direction, so a whole turn would change the sign of the image.
    return np.array([expected[PHASE] + _turns(chosen - expected)[0], *chosen[1:]]), sure


def outline(lattice: Lattice, rows: Echoes, errors: np.ndarray) -> np.ndarray:
    """The energy in each row of the image, with a mean of 1 and the middle of the field of view at n // 2."""
    energies = np.square(np.abs(lattice.image(lattice.lines * rows.remedy(errors)))).sum(axis=(1, 2))
    return scipy.fft.fftshift(energies / energies.mean())


def _turns(errors: np.ndarray) -> np.ndarray:
    """Within ±π: the phase of the reversed echoes, and then that of each shot but the first."""
    return np.angle(np.exp(1j * np.array([errors[PHASE], *errors[ODD_EVEN + PHASE :: 2]])))


def _twins(echoes: Echoes, errors: np.ndarray) -> list[np.ndarray]:
    """`errors`, and those that give the same image moved along y."""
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
