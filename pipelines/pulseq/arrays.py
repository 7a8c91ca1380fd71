"""Numbering and grouping of long arrays, with one entry for each readout."""

from collections.abc import Iterator

import numpy as np


def ranks(values: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """0 for the least values, 1 for the next and so on. Neighbours within `tolerance` count as equal."""
    order = np.argsort(values, kind="stable")
    numbers = np.zeros(len(values), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(values[order].astype(float)) > tolerance)
    return numbers


def joint(*columns: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """Ranks of the rows that the columns make up, the first column being the slowest."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        numbers = ranks(numbers * (len(column) + 1) + ranks(column, tolerance))
    return numbers


def firsts(numbers: np.ndarray) -> np.ndarray:
    """Where each number first occurs, in ascending order of the numbers."""
    return np.unique(numbers, return_index=True)[1]


def groups(numbers: np.ndarray) -> Iterator[np.ndarray]:
    """The indices that hold each number."""
    order = np.argsort(numbers, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else ()


def visits(numbers: np.ndarray) -> np.ndarray:
    """How often each entry's number has occurred before it."""
    order = np.argsort(numbers, kind="stable")
    counts = np.empty(len(numbers), np.int64)
    counts[order] = np.arange(len(numbers)) - np.searchsorted(numbers[order], numbers[order])
    return counts


def ranks_within(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Ranks of whole `values` that start at 0 in each group."""
    pairs = joint(group, values)
    return visits(group[firsts(pairs)])[pairs]


def in_order_of_appearance(numbers: np.ndarray) -> np.ndarray:
    dense = ranks(numbers)
    return ranks(firsts(dense))[dense]


def commonest(numbers: np.ndarray) -> int:
    values, counts = np.unique(numbers, return_counts=True)
    return int(values[counts.argmax()])


def latest(times: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The index of the last of the ascending `times` at or before each moment, or -1."""
    return np.searchsorted(times, moments, "right") - 1
