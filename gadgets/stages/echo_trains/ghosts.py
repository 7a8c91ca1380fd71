"""Follows the errors of one EPI through its slices and repetitions.

Phase-correction lines give the start where there are any. They are off by a little, since eddy currents have not
settled when they are read. So the samples have the last word, and what they added is kept for the next image.
"""

from dataclasses import dataclass

import numpy as np

from gadgets.stages.echo_trains import search
from gadgets.stages.echo_trains.errors import ODD_EVEN, PHASE, SLOPE, Echoes
from gadgets.stages.echo_trains.lattice import Lattice, lattice_of
from gadgets.stages.echo_trains.refinement import channel_delays, refined

MOST_SHOTS = 16  # That are fitted to the samples.


@dataclass(frozen=True)
class Measured:
    """What the phase-correction lines of an image show: `errors`, with those of the shots only if `of_shots`."""

    errors: np.ndarray
    of_shots: bool


@dataclass(frozen=True)
class Fit:
    """`errors` and `channels` are as in the module `errors`.

    Attributes:
        added: What the samples added to the phase-correction lines' view of the reversed echoes.
        lattice: What it was fitted on, if the lines had any.
        outline: See `search.outline`. Only a segmented image needs it.
    """

    errors: np.ndarray
    channels: np.ndarray
    added: np.ndarray
    lattice: Lattice | None = None
    outline: np.ndarray | None = None


class Ghosts:
    def __init__(self) -> None:
        self.known: dict[tuple[int, int], Fit] = {}  # By slice and contrast: the last fit that had signal.
        self.latest: Fit | None = None

    def fit(
        self, key: tuple[int, int], profiles: np.ndarray, numbers: np.ndarray, echoes: Echoes, measured: Measured | None
    ) -> Fit:
        """For lines (line, coil, x) with these `numbers`."""
        own = self.known.get(key)
        before = own or self.latest
        channels = before.channels if before else np.zeros((2, profiles.shape[1]))
        start = _expected(measured, before, echoes.shot_count)
        added = before.added if before else np.zeros(ODD_EVEN)

        def lattice_with(channels: np.ndarray) -> Lattice | None:
            return lattice_of(profiles * echoes.channel_remedy(channels), numbers, echoes.groups, echoes.shot_count)

        if echoes.shot_count > MOST_SHOTS or (lattice := lattice_with(channels)) is None:
            return Fit(start, channels, added)
        rows = echoes.on(lattice)
        trusted = measured is not None and own is not None and (measured.of_shots or rows.shot_count == 1)
        starts = [start] if trusted or (before and not lattice.clear) else _starts(lattice, rows, start)
        errors = refined(lattice, rows, starts[lattice.best([rows.remedy(one) for one in starts])])
        errors = _placed(lattice, rows, errors, start, measured, before, own)
        if not lattice.clear:
            return Fit(errors, channels, added, lattice)

        if own is None and profiles.shape[1] > 1 and np.ptp(rows.reversed_.astype(int)):
            found = channels + channel_delays(lattice, rows, errors)
            channels = found - found.mean(axis=1, keepdims=True)
            errors[[PHASE, SLOPE]] += found.mean(axis=1)
            lattice = lattice_with(channels) or lattice
            errors = refined(lattice, echoes.on(lattice), errors)
        added = (errors - measured.errors)[:ODD_EVEN] if measured else added
        outline = search.outline(lattice, echoes.on(lattice), errors) if rows.shot_count > 1 else None
        self.known[key] = self.latest = Fit(errors, channels, added, None, outline)
        return Fit(errors, channels, added, lattice)


def _expected(measured: Measured | None, before: Fit | None, shot_count: int) -> np.ndarray:
    errors = measured.errors.copy() if measured else search.from_line(np.zeros(2), shot_count)
    if before:
        errors[:ODD_EVEN] += before.added if measured else before.errors[:ODD_EVEN]
        errors[PHASE] = before.errors[PHASE] + _wrapped(errors[PHASE] - before.errors[PHASE])
    return errors


def _starts(lattice: Lattice, rows: Echoes, expected: np.ndarray) -> list[np.ndarray]:
    starts = [expected]
    if np.ptp(rows.reversed_.astype(int)):
        starts.append(expected.copy())
        starts[1][[PHASE, SLOPE]] = search.odd_even(lattice, rows)
    if rows.shot_count > 1:
        starts += [search.with_shot_phases(lattice, rows, one) for one in starts]
    return starts


def _placed(
    lattice: Lattice,
    rows: Echoes,
    errors: np.ndarray,
    expected: np.ndarray,
    measured: Measured | None,
    before: Fit | None,
    own: Fit | None,
) -> np.ndarray:
    """Of the errors that give the same image in different places, those that all other evidence favours."""
    twins = search.shifted_twins(rows, errors)
    if measured or before:
        twins = [one for one in twins if search.phase_distance(one, expected)[0] <= np.pi / 2] or twins
    if len(twins) > 1 and not (measured and measured.of_shots):
        outlines = np.array([search.outline(lattice, rows, one) for one in twins])
        if own and own.outline is not None and len(own.outline) == lattice.height:
            twins = [twins[(outlines @ own.outline).argmax()]]
        elif lattice.step == 1:  # An object is seldom cut by the edge of the field of view.
            edges = outlines[:, [0, -1]].mean(axis=1)
            twins = [one for one, edge in zip(twins, edges, strict=True) if edge <= 3 * edges.min() + 0.05]
    chosen = min(twins, key=lambda one: np.linalg.norm(search.phase_distance(one, expected))).copy()
    # Half of this phase goes to each direction, so a whole turn would change the sign of the image.
    chosen[PHASE] = expected[PHASE] + _wrapped(chosen[PHASE] - expected[PHASE])
    return chosen


def _wrapped(angle: float) -> float:
    return (angle + np.pi) % (2 * np.pi) - np.pi
