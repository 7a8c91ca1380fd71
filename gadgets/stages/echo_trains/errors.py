"""The errors of the lines of one EPI image.

They are one real vector. Its first six numbers describe reversed echoes against forward ones: a cubic in x for the
phase, and a straight line for the log of the gain, since a receiver's filter is not symmetric. Then each shot but the
first has a phase and a slope. x runs from -1 to 1 across the image, and phases are in radians.

Each receiver channel also has a delay of its own, of some 0.1 µs. That is a further phase and slope between reversed
and forward echoes for each coil, an array (2, coil).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from gadgets.stages.echo_trains.lattice import Lattice

ODD_EVEN = 6
PHASE, SLOPE, GAIN = 0, 1, 4


@dataclass(frozen=True)
class Echoes:
    """For each line: whether it is one of the `reversed_` echoes, and its shot. `x` is that of each column."""

    reversed_: np.ndarray
    shots: np.ndarray
    x: np.ndarray
    shot_count: int

    def on(self, lattice: Lattice) -> "Echoes":
        return Echoes(
            self.reversed_[lattice.chosen], self.shots[lattice.chosen], self.x[lattice.columns], self.shot_count
        )

    @property
    def groups(self) -> np.ndarray:
        """Lines of one group have the same error."""
        return 2 * self.shots + self.reversed_

    @cached_property
    def terms(self) -> np.ndarray:
        """(term, column): what a unit of each term adds to the log of a line."""
        powers = legendre.legvander(self.x, 3).T
        return np.concatenate([1j * powers, powers[:2], *[1j * powers[:2]] * (self.shot_count - 1)])

    @cached_property
    def shares(self) -> np.ndarray:
        """(term, group): the share of each term that the lines of each group have."""
        groups = np.arange(2 * self.shot_count)
        in_shot = groups // 2 == np.arange(1, self.shot_count).repeat(2)[:, None]
        return np.concatenate([np.tile(groups % 2 - 0.5, (ODD_EVEN, 1)), in_shot])

    def remedy(self, errors: np.ndarray) -> np.ndarray:
        """The factors (line, 1, column) that undo `errors`."""
        return np.exp(-(self.shares.T * errors) @ self.terms).astype(np.complex64)[self.groups, None]

    def channel_remedy(self, delays: np.ndarray) -> np.ndarray:
        """The factors (line, coil, column) that undo the `delays` of the channels."""
        half = np.exp(0.5j * (delays[PHASE, :, None] + delays[SLOPE, :, None] * self.x)).astype(np.complex64)
        return np.stack([half, half.conj()])[self.reversed_.astype(int)]


def straight_errors(line: np.ndarray, shot_count: int) -> np.ndarray:
    """Those that consist of a phase and a slope of the reversed echoes."""
    return np.concatenate([line, np.zeros(ODD_EVEN + 2 * shot_count - 4)])
