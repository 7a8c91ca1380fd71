"""Fits the errors of EPI lines to the samples, by reweighted Gauss-Newton steps on the disorder of their image."""

from collections.abc import Callable

import numpy as np

from gadgets.stages.echo_trains.errors import GAIN, ODD_EVEN, SLOPE, Echoes
from gadgets.stages.echo_trains.lattice import FLOOR, Lattice, whiteners

_MOST_STEPS, _SETTLED = 10, 0.01
# How firmly each term is held where the samples say little. A pixel of noise in one coil gives a curvature of about 1.
_ODD_EVEN_HOLD, _SHOT_HOLD, _CHANNEL_HOLD = (0.05, 0.05, 2, 2, 1, 1), (0.02, 0.2), (0.3, 0.1)
COARSE_FLOORS = (0.1, 0.1, 0.03, 0.01, 0.003, 0.001)
_FIXED = 1e6
_BY_CHANCE = 2.0  # A change is real once it passes this many times the variance that the patches' scatter gives it.

# For the terms and a floor of energy: the curvature (term, term), and how each patch pulls at them (patch, term).
Linearised = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


def approached(lattice: Lattice, echoes: Echoes, start: np.ndarray) -> np.ndarray:
    """The main terms from a rough `start`. Darkness is first judged coarsely, or one clean column would hold all."""
    errors, free = start.copy(), np.ones(len(start), bool)
    free[SLOPE + 1 : ODD_EVEN] = free[ODD_EVEN + SLOPE :: 2] = False
    linearised, hold = _linearisation(lattice, echoes)
    for floor in COARSE_FLOORS:
        curvature, pulls = linearised(errors, floor)
        errors[free] += np.linalg.solve((curvature + np.diag(hold))[free][:, free], pulls.sum(axis=0)[free])
    return errors


def refined(lattice: Lattice, echoes: Echoes, start: np.ndarray) -> np.ndarray:
    """The errors near `start` that give the least disorder."""
    return _descent(*_linearisation(lattice, echoes), start)


def _linearisation(lattice: Lattice, echoes: Echoes) -> tuple[Linearised, np.ndarray]:
    """Also gives the hold on each term."""
    owners = np.concatenate([np.zeros(ODD_EVEN, int), np.arange(1, echoes.shot_count).repeat(2)])
    patterns = echoes.shares[np.unique(owners, return_index=True)[1]][:, echoes.groups].astype(np.float32)
    patterns = np.concatenate([np.ones_like(patterns[:1]), patterns])[:, :, None, None]
    terms = _in_patches(lattice, echoes.terms)

    def linearised(errors: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
        parts = lattice.patches(lattice.image(lattice.lines * echoes.remedy(errors) * patterns))
        white = whiteners(parts[0], floor) @ parts
        changes = (white[1 + owners] * terms).view(np.float32)
        flat = changes.reshape(len(errors), -1)
        return flat @ flat.T, np.einsum("tpcn,pcn->pt", changes, white[0].view(np.float32))

    hold = np.array([*_ODD_EVEN_HOLD, *_SHOT_HOLD * (echoes.shot_count - 1)]) * terms[0].size
    if lattice.step > 1:  # A folded image has too little darkness to show the finer terms.
        hold[SLOPE + 1 : ODD_EVEN] *= _FIXED
    elif lattice.lines.shape[1] <= 2:  # It could darken dim tissue, and real scans have none to speak of.
        hold[GAIN] *= _FIXED
    return linearised, hold


def channel_delays(lattice: Lattice, echoes: Echoes, errors: np.ndarray) -> np.ndarray:
    """What is left in each channel (2, coil) once `errors` are undone."""
    channels, coils = lattice.channels * echoes.remedy(errors), lattice.channels.shape[1]
    shares, terms = (echoes.reversed_[:, None, None] - 0.5).astype(np.float32), _in_patches(lattice, echoes.terms[:2])

    def linearised(delays: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
        lines = channels * echoes.channel_remedy(delays.reshape(2, coils))
        image = lattice.patches(lattice.image(lattice.mixing @ lines))
        whitener = whiteners(image, floor)
        reach = np.tile(whitener @ lattice.mixing, 2)  # (patch, virtual coil, term)
        changes = np.concatenate(terms * lattice.patches(lattice.image(lines * shares)), axis=1).conj()
        adjoint = reach.conj().swapaxes(1, 2)
        curvature = ((adjoint @ reach) * (changes @ changes.conj().swapaxes(1, 2))).real.sum(axis=0)
        return curvature, (changes * (adjoint @ (whitener @ image))).real.sum(axis=2)

    hold = np.repeat(_CHANNEL_HOLD, coils) * terms[0].size
    return _descent(linearised, hold, np.zeros(2 * coils)).reshape(2, coils)


def _in_patches(lattice: Lattice, terms: np.ndarray) -> np.ndarray:
    whole = np.broadcast_to(terms[:, None, None], (len(terms), lattice.height, 1, terms.shape[1]))
    return lattice.patches(whole.astype(np.complex64))


def _descent(linearised: Linearised, hold: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A change that chance explains is dropped, so an image with little signal keeps what was known before."""
    change = np.zeros_like(start)
    for _ in range(_MOST_STEPS):
        curvature, pulls = linearised(start + change, FLOOR)
        curvature = curvature + np.diag(hold)
        step = np.linalg.solve(curvature, pulls.sum(axis=0) - hold * change)
        change += step
        if np.abs(step).max() < _SETTLED:
            break
    scatter = (pulls - pulls.mean(axis=0)).astype(float)
    chance = np.trace(np.linalg.solve(curvature, scatter.T @ scatter))
    return start + change * max(0.0, 1 - _BY_CHANCE * chance / max(change @ curvature @ change, 1e-30))
