"""Bounds the ghosts that are left between the interleaved shots of a segmented EPI."""

import numpy as np

from gadgets.scan.messages import Finding
from gadgets.stages.echo_trains.errors import Echoes
from gadgets.stages.echo_trains.ghosts import Fit, Measured
from gadgets.stages.echo_trains.lattice import Lattice, covariances

_LEAST_SNR = 6  # Of a patch whose ghost could be seen.
_QUANTILE = 0.3
_WARNED, _REFUSED = 0.06, 0.1

_LEFT = (
    "The {} shots of this segmented EPI disagree by more than a phase that is linear along the readout, as after "
    "motion or diffusion weighting, so ghosts remain. Use a multi-shot reconstruction, such as MUSE."
)
_UNKNOWN = (
    "The phase between the {} shots of this segmented EPI cannot be found from its lines. Acquire phase-correction "
    "lines with each shot, or fewer shots."
)


def ghost_bound(lattice: Lattice, rows: Echoes, errors: np.ndarray) -> float:
    """The amplitude of a ghost over its source, that most bright patches do not rule out. 0 if none is bright.

    A ghost puts the coil pattern of its source into the patches at multiples of 1 / shots of the field of view. How
    much of that pattern a patch can hold is Capon's estimate (Proc IEEE 57:1408, 1969). It is only a bound: with one
    coil and no dark patch, any object may be the ghost of another.
    """
    count = rows.shot_count
    if count == 1 or not np.array_equal(rows.shots[count:], rows.shots[:-count]):
        return 0.0
    found = covariances(lattice.patches(lattice.image(lattice.lines * rows.remedy(errors))))
    found = found.reshape(count, -1, *found.shape[1:])
    strengths, patterns = (part[..., -1] for part in np.linalg.eigh(found))
    source = strengths.argmax(axis=0)
    places = np.arange(len(source))
    strength, pattern = strengths[source, places], patterns[source, places]
    held = 1 / np.einsum("pi,spij,pj->sp", pattern.conj(), np.linalg.inv(found), pattern).real
    bright = strength > max(_LEAST_SNR**2 * lattice.noise, 0.1 * np.quantile(strength, 0.9))
    shares = np.maximum(held.min(axis=0) - lattice.noise, 0) / strength
    return float(np.sqrt((count - 1) * np.quantile(shares[bright], _QUANTILE))) if bright.sum() >= 4 else 0.0


def judge_shots(fit: Fit, echoes: Echoes, measured: Measured | None, weighted: bool) -> Finding | None:
    """Phase-correction lines are believed where the samples cannot check them, but not under diffusion weighting."""
    vouched = bool(measured and measured.of_shots and not weighted)
    if (lattice := fit.lattice) is None:
        return None if vouched else Finding(_UNKNOWN.format(echoes.shot_count))
    bound = ghost_bound(lattice, echoes.on(lattice), fit.errors)
    if bound < _WARNED or (vouched and lattice.lines.shape[1] <= 2 * lattice.step):
        return None
    return Finding(_LEFT.format(echoes.shot_count), grave=bound > _REFUSED)
