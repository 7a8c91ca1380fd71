"""Follows the errors of one EPI through its slices and repetitions.

Phase-correction lines give the start where there are any. They are off by a little, since eddy currents have not
settled when they are read. So the samples have the last word, and what they added is kept for the next image.
"""

from dataclasses import dataclass, replace

import numpy as np

from gadgets.stages.echo_trains import search
from gadgets.stages.echo_trains.errors import ODD_EVEN, PHASE, SLOPE, Echoes, straight_errors
from gadgets.stages.echo_trains.gradient_echoes import GradientEchoes
from gadgets.stages.echo_trains.lattice import Lattice, lattice_of
from gadgets.stages.echo_trains.placement import Evidence, outline, placed
from gadgets.stages.echo_trains.refinement import approached, channel_delays, refined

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
        outline, placed: See the module `placement`. Only a segmented image needs them.
        refined: False if the lattice could not have shown a ghost.
    """

    errors: np.ndarray
    channels: np.ndarray
    added: np.ndarray
    lattice: Lattice | None = None
    outline: np.ndarray | None = None
    placed: bool = True
    refined: bool = True


class Ghosts:
    def __init__(self, reference: GradientEchoes) -> None:
        self.reference = reference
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
        if measured and (measured.of_shots or rows.shot_count == 1) and not lattice.shows_ghosts(rows.remedy(start)):
            return Fit(start, channels, added, lattice, refined=False)
        starts = [start]
        if lattice.clear or not before:
            starts += _rivals(lattice, rows, start, measured, first=own is None, first_of_scan=before is None)
        if not (measured or before):  # Nothing speaks for the first.
            starts = [starts[np.argmin([lattice.disorder(rows.remedy(one)).mean() for one in starts])]]
        errors = refined(lattice, rows, starts[lattice.best([rows.remedy(one) for one in starts])])
        evidence = Evidence(
            start,
            bool(measured or before),
            bool(measured and measured.of_shots),
            own.outline if own else None,
            lambda: self.reference.profiles(key[0], echoes.x, profiles.shape[1]),
        )
        errors, sure = placed(lattice, rows, errors, evidence)
        if not lattice.clear:
            return Fit(errors, channels, added, lattice)

        if own is None and profiles.shape[1] > 1 and np.ptp(rows.reversed_.astype(int)):
            found = channels + channel_delays(lattice, rows, errors)
            channels = found - found.mean(axis=1, keepdims=True)
            errors[[PHASE, SLOPE]] += found.mean(axis=1)
            lattice = lattice_with(channels) or lattice
            errors = refined(lattice, echoes.on(lattice), errors)
        added = (errors - measured.errors)[:ODD_EVEN] if measured else added
        sure = sure and (own is None or own.placed)
        seen = outline(lattice, echoes.on(lattice), errors) if rows.shot_count > 1 else None
        return Fit(errors, channels, added, lattice, seen, sure)

    def remember(self, key: tuple[int, int], fit: Fit) -> None:
        if fit.lattice and fit.lattice.clear:
            self.known[key] = self.latest = replace(fit, lattice=None)


def _expected(measured: Measured | None, before: Fit | None, shot_count: int) -> np.ndarray:
    errors = measured.errors.copy() if measured else straight_errors(np.zeros(2), shot_count)
    if before:
        errors[:ODD_EVEN] += before.added if measured else before.errors[:ODD_EVEN]
        errors[PHASE] = np.unwrap([before.errors[PHASE], errors[PHASE]])[1]
    return errors


def _rivals(
    lattice: Lattice, rows: Echoes, expected: np.ndarray, measured: Measured | None, *, first: bool, first_of_scan: bool
) -> list[np.ndarray]:
    """Further starts, as many as the lack of other knowledge calls for."""
    lacks_shots = rows.shot_count > 1 and not (measured and measured.of_shots)
    if measured and not (first or lacks_shots):
        return []
    rough = [expected]
    if np.ptp(rows.reversed_.astype(int)) and (first_of_scan or (first and not measured)):
        rough += [np.concatenate([line, expected[SLOPE + 1 :]]) for line in search.odd_even(lattice, rows)]
        if first_of_scan and not measured:
            rough.append(search.by_trial(lattice, rows, expected))
    if lacks_shots:
        rough += [search.with_shot_phases(lattice, rows, one) for one in rough]
    return [approached(lattice, rows, one) for one in rough]
