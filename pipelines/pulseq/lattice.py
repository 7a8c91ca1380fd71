"""Fits the steps of a phase-encoding axis."""

from dataclasses import dataclass

import numpy as np

from gadgets.mrd.header import MAX_MATRIX, Limit
from pipelines.pulseq.arrays import commonest, firsts, ranks
from pipelines.pulseq.geometry import SAME_PLACE

_LEAST_STEP = 0.5  # 1/m.
_OFF_GRID = 0.05  # Of a step.


@dataclass(frozen=True)
class Lattice:
    """Line n lies at `n * step + offset`, in 1/m. The offset is under a step, and only gives the image a phase."""

    step: float
    offset: float

    def numbers(self, places: np.ndarray) -> np.ndarray:
        return np.rint((places - self.offset) / self.step).astype(np.int64)


def fit_lattice(places: np.ndarray, width: float) -> Lattice | None:
    """None if the places lie on no lattice. `width` is the field of view that the file defines, in metres, or 0.

    The gradients decide, except that steps of a whole multiple of 1 / `width` are taken as undersampling.
    """
    distinct = places[firsts(ranks(places, SAME_PLACE))]
    gaps = np.diff(distinct)
    if not len(gaps):
        return None
    for parts in (1, 2, 3, 4):  # The closest lines need not be neighbours.
        rough = gaps[gaps < 1.1 * gaps.min()].mean() / parts
        numbers = np.append(0, np.cumsum(np.rint(gaps / rough)))
        step, start = np.polyfit(numbers, distinct, 1)
        if numbers[-1] < MAX_MATRIX and np.abs(start + step * numbers - distinct).max() < _OFF_GRID * step:
            break
    else:
        return None
    if (skipped := round(step * width)) > 1 and abs(step * width / skipped - 1) < 0.01:
        step /= skipped
    if step < _LEAST_STEP or (parts > 1 and 0 < step * width < 0.2):
        return None
    return Lattice(float(step), float(start - step * np.floor(start / step + 0.25)))


def extent(numbers: np.ndarray, square: float = 0.0) -> tuple[int, Limit]:
    """The matrix for lines that are numbered from the centre, and their limits once they are numbered from 0.

    `square` lines would give square pixels. Where lines are left out, the edge is open by a step or two: then
    that is taken, or else a multiple of 4.
    """
    low, high = int(numbers.min()), int(numbers.max())
    size = high - low + 1
    if abs(low + high) > 1 or len(np.unique(numbers)) < size:
        size = 2 * max(-low, high, size // 2 + size % 2)
        gap = int(np.diff(np.unique(numbers)).max(initial=1))
        size = round(square) if 0 <= round(square) - size <= 2 * gap else size + size % 4
    centre = min(size // 2, size - 1 - high)
    return size, Limit(low + centre, high + centre, centre)


def acceleration(numbers: np.ndarray) -> int:
    """The step of a regular pattern, whatever further lines it has in its centre; otherwise 1."""
    distinct = np.unique(numbers)
    gaps = np.diff(distinct)
    if not (gaps > 1).any():
        return 1
    step = commonest(gaps[gaps > 1])
    outer = distinct[np.flatnonzero(gaps == step)]
    pattern = np.arange(outer[0], distinct[-1] + 1, step)
    return step if gaps.max() == step and np.isin(pattern, distinct).all() and step in gaps[[0, -1]] else 1
