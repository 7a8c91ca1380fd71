"""Tells which readouts of an unlabelled sequence belong to no image: navigators, dummies and reference scans.

Arrays have one entry for each readout, in order of time. `place` is equal for readouts along the same path, and
`steps` is (readout, [line, partition]), counted from the centre of k-space.
"""

import numpy as np

from pipelines.pulseq.arrays import commonest, firsts, groups, joint, ranks
from pipelines.pulseq.geometry import Readouts

_FEWEST_PLACES = 8
_FEWEST_REFERENCE_LINES = 6
_MOST_COMPARISONS = 10**8


def unencoded_echoes(train: np.ndarray, place: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Echoes that stay on one line where the sequence's trains move on: whole trains, or the start of each."""
    train, found = ranks(train), np.zeros(len(train), bool)
    lengths, places = np.bincount(train), np.bincount(train[firsts(joint(train, place))])
    if places.max() < 3:
        return found
    resting = ((places == 1) & (lengths > 1))[train]
    if not steps[resting, 0].any():
        found |= resting
    for own in groups(train):
        moves = np.flatnonzero(np.diff(place[own]))
        if len(moves) < 3 or moves[0] == 0 or commonest(np.diff(moves)) > 1:
            continue
        last = moves[0]
        jump, usual = np.diff(steps[own[last : last + 3], 0])
        is_first_line = jump == usual and place[own[last]] not in place[own[last + 1 :]][: len(own) // 2 + 1]
        found[own[: last + 1 - is_first_line]] = True
    return found


def reference_scan(place: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Which of one image's readouts are a reference scan. One that comes last must be needed, or it is an average."""
    found = np.arange(len(place)) < _leading_block(place, steps)
    if not found.any():
        found = (np.arange(len(place)) < _leading_block(place[::-1], steps[::-1]))[::-1]
        found &= not np.isin(place[found], place[~found]).all()
    return found


def _leading_block(place: np.ndarray, steps: np.ndarray) -> int:
    """How many readouts come first as a full block about the centre, which the rest reads again."""
    counts = np.unique(place, return_counts=True)[1]
    if counts.min() == counts.max():
        return 0
    low, high = np.minimum.accumulate(steps), np.maximum.accumulate(steps)
    is_new = np.zeros(len(place), bool)
    is_new[firsts(place)] = True
    filled = np.cumsum(is_new) == np.prod(high - low + 1, axis=1)
    lines = high[:, 0] - low[:, 0] + 1
    central = (np.abs(low[:, 0] + high[:, 0]) <= lines / 3) & (lines >= _FEWEST_REFERENCE_LINES)
    smaller = high[:, 0] - low[:, 0] < 0.8 * (high[-1, 0] - low[-1, 0])
    candidates = np.flatnonzero(filled & central & smaller) + 1
    for length in candidates[::-1][:64].tolist():
        before, after = (np.unique(part, return_counts=True)[1] for part in (place[:length], place[length:]))
        again = np.isin(place[:length], place[length:]).sum() > 2 * before[0]
        if again and not np.ptp(before) and not np.ptp(after) and _stands_alone(steps[length:, 0], steps[:length, 0]):
            return length
    return 0


def _stands_alone(lines: np.ndarray, block: np.ndarray) -> bool:
    """Whether an image's lines are about as close where the block lies as beyond it. Otherwise it needs the block."""
    lines = np.unique(lines)
    gaps, beyond = np.diff(lines), (lines[1:] < block.min()) | (lines[:-1] > block.max())
    return not beyond.any() or gaps.max() < 2 * gaps[beyond].max()


def strays(readouts: Readouts, place: np.ndarray, line: np.ndarray) -> np.ndarray:
    """In one image, the extra visits to a line or two that are read more often than all others.

    The visits that belong to the image are those whose echo time, and then whose time, is most like a neighbour's.
    """
    place, found = ranks(place), np.zeros(len(place), bool)
    counts, examples = np.bincount(place), firsts(place)
    usual = commonest(counts)
    crowded, ordinary = np.flatnonzero(counts > usual), examples[counts == usual]
    if len(ordinary) < _FEWEST_PLACES or not 0 < len(np.unique(line[examples[crowded]])) <= 2:
        return found
    if len(crowded) * len(place) + usual * counts[crowded].sum() > _MOST_COMPARISONS:
        return found
    for number in crowded.tolist():
        own = np.flatnonzero(place == number)
        apart = sum(
            np.abs(points[ordinary] - points[own[0]]).sum(axis=1) for points in (readouts.middle, readouts.last)
        )
        found[own] = True
        for model in np.flatnonzero(place == place[ordinary[np.argmin(apart)]]).tolist():
            unlike = np.abs(readouts.echo_time[own] - readouts.echo_time[model]).round(4) * 1e9
            distance = unlike + np.abs(readouts.time[own] - readouts.time[model])
            found[own[np.where(found[own], distance, np.inf).argmin()]] = False
    return found
