"""What follows from the receiver's offsets. The scanner has applied them, so they are not applied again."""

from collections.abc import Callable

import numpy as np

from pipelines.pulseq.arrays import firsts, groups, joint
from pipelines.pulseq.playback import Playback
from pipelines.pulseq.sorting import Sorted

_SAME_PHASE = 0.02  # Radians.


def signs(scan: Sorted, playback: Playback, warn: Callable[[str], None]) -> np.ndarray:
    """int8 (readout,): -1 where a pulse has the opposite phase and the receiver, whose phase is fixed, does not.

    Any other phase is left, since whether it adds or subtracts depends on the scanner.
    """
    index, sign = scan.readouts.index, np.ones(len(scan.readouts), np.int8)
    for own in groups(joint(scan.readouts.slice, scan.counters["contrast"])):
        receiving, sending = playback.phase[index[own]], playback.pulses.phase[playback.source[index[own]]]
        turns = np.exp(1j * (sending - sending[0]))
        if np.abs(np.exp(1j * (receiving - receiving[0])) - 1).max() > _SAME_PHASE:
            continue
        image = joint(*(scan.counters[name][own] for name in ("phase", "set", "repetition")))
        turns /= turns[firsts(image)[image]]
        if np.abs(turns.imag).max() < _SAME_PHASE:
            sign[own] = np.sign(turns.real)
        else:
            warn(
                "The phase of the sequence's excitations changes within an image, and that of its readouts does not. "
                "Unless the scanner made up for that, the image has ghosts."
            )
    return sign


def offset_in_plane(scan: Sorted, playback: Playback, sign: np.ndarray) -> tuple[float, float]:
    """The metres along (read, phase) to which the receiver's frequency and phase move the middle of the image."""
    if scan.lines is None:
        return 0.0, 0.0
    readouts, curves = scan.readouts[scan.imaging], playback.curves
    index, curve = readouts.index, playback.curve[readouts.index]
    gradient = np.sign(readouts.last[:, 0] - readouts.first[:, 0]) * curves.step[curve] / curves.dwell[curve]
    along = playback.frequency[index] / np.where(gradient == 0, np.inf, gradient)

    lag = np.exp(1j * (playback.phase[index] - playback.pulses.phase[playback.source[index]])) * sign[scan.imaging]
    steps = scan.steps[scan.imaging]
    own = np.flatnonzero((joint(*scan.counters.values())[scan.imaging] == 0) & (steps[:, 1] == 0))
    own = own[firsts(steps[own, 0])]
    turns = (lag[own[1:]] / lag[own[:-1]])[np.diff(steps[own, 0]) == 1]
    linear = len(turns) > 3 and np.abs(turns - turns[0]).max() < _SAME_PHASE
    across = float(np.angle(turns.mean())) / (2 * np.pi * scan.lines.step) if linear else 0.0
    return float(along[0]) if np.ptp(along) < 1e-4 else 0.0, round(across, 6)
