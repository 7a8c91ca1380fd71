"""Numbers the echoes, averages and frames that the labels leave open.

Arrays have one entry for each readout, in order of time. `place` is equal for readouts along the same path.
"""

from collections.abc import Callable

import numpy as np

from pipelines.pulseq.arrays import commonest, firsts, groups, joint, ranks, ranks_within, visits
from pipelines.pulseq.geometry import Readouts
from pipelines.pulseq.playback import Playback

_SAME_TIME = 2e-5  # Seconds: two steps of the usual raster.
_SAME_HISTORY = 0.02
_CENTRAL = 0.15  # Of the reach of the readouts.


def contrasts(readouts: Readouts, place: np.ndarray, image: np.ndarray, train: np.ndarray, shots: bool) -> np.ndarray:
    """Echo times are contrasts if each has a k-space of its own. In a TSE or an EPI they share one.

    `image` is equal for readouts whose other counters are, and `train` for those of one excitation. `shots` says that
    one excitation gives several gradient echoes off the grid, which then need not follow the same path.
    """
    echo = ranks(readouts.echo_time, _SAME_TIME)
    count, spot = echo.max() + 1, joint(image, place)
    own = ranks_within(spot, echo)
    distance = np.linalg.norm(readouts.nearest, axis=1)
    reach = max(np.linalg.norm(points, axis=1).max() for points in (readouts.first, readouts.last))
    central = len(np.unique(echo[distance <= _CENTRAL * reach])) == count
    if central and (own.max() + 1 == count or (shots and not np.ptp(np.bincount(echo)))):
        return echo
    times = np.bincount(spot[firsts(joint(spot, own))])
    # Trains that take the same lines in another order, as blip-up and blip-down do, must not be mixed line by line.
    mixed = joint(train, own).max() > ranks(train).max() and joint(train, spot).max() + 1 == len(train)
    return own if np.mean(times == times.max()) > 0.9 and not mixed else np.zeros_like(own)


def number_repeats(
    playback: Playback,
    readouts: Readouts,
    place: np.ndarray,
    counters: dict[str, np.ndarray],
    warn: Callable[[str], None],
) -> None:
    """Add to `counters` until no two readouts of one place have them all equal.

    A pass through the whole image is a repetition. Repeats within a pass are cardiac phases if they differ in the time
    since a trigger, sets if they differ in their weighting, and otherwise averages.
    """
    image = joint(*counters.values())
    spot = joint(image, place)
    visit = visits(spot)
    if not visit.any():
        return
    passes = np.zeros_like(visit)
    for own in groups(image):
        counts = np.unique(place[own], return_counts=True)[1]
        if not np.ptp(counts):
            last_new = np.flatnonzero(visit[own] == 0)[-1]
            passes[own] = visit[own] // (visit[own[: last_new + 1]].max() + 1)
        elif (sweeps := _sweeps(readouts.middle[own])) is not None:
            passes[own] = sweeps
        elif period := _period(place[own]):
            passes[own] = np.arange(len(own)) // period
        elif len(own) > 1.5 * len(counts) or np.ptp(counts) > 1:
            warn(
                "The sequence reads some lines of an image more often than others, and they were averaged. If they "
                "are frames, label them with REP."
            )
    _extend(counters, "average" if counters["repetition"].any() else "repetition", passes)
    for name, values, tolerance in (
        ("phase", playback.triggered[readouts.index, None], _SAME_TIME),
        ("set", playback.history[readouts.index], _SAME_HISTORY),
    ):
        spot = joint(*counters.values(), place)
        kind = joint(spot, *values.T, tolerance=tolerance)
        number = ranks_within(spot, firsts(kind)[kind])
        if commonest(np.bincount(spot[firsts(kind)])) > 1:
            _extend(counters, name, number)
    _extend(counters, "average", visits(joint(*counters.values(), place)))


def _extend(counters: dict[str, np.ndarray], name: str, numbers: np.ndarray) -> None:
    counters[name] = joint(counters[name], numbers)


def _period(place: np.ndarray) -> int:
    """The least number of readouts after which all come again in the same order, or 0."""
    lengths = np.flatnonzero(place[: len(place) // 2 + 1] == place[0])[1:]
    return next((int(n) for n in lengths if len(place) % n == 0 and np.array_equal(place[n:], place[:-n])), 0)


def _sweeps(middles: np.ndarray) -> np.ndarray | None:
    """The frames of a series whose lines change from frame to frame, if each runs once across k-space."""
    moves = np.diff(middles[:, 1])
    sweep = np.append(0, np.cumsum(moves * np.sign(np.median(moves)) < 0))
    sizes, lines = np.bincount(sweep), middles[:, 1]
    if len(sizes) < 2 or sizes.min() < max(4, sizes.max() / 2) or np.ptp(middles[:, 2]) > 0.01 * np.ptp(lines):
        return None
    return sweep if all(np.ptp(lines[own]) > np.ptp(lines) / 2 for own in groups(sweep)) else None
