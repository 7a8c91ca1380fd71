"""Two things that matter only to the samples of the ramps: the delay of the gradient, and the field of view's offset.

Scanners move the field of view along the readout by a constant offset of the receiver's frequency. That is right on the
flat top only. On the ramps it leaves a phase, whose sign is the `side`: 1 with Siemens' sign of the transform, -1 with
ours, and 0 if the scanner has followed the ramps or the position is only a label.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from gadgets.stages.echo_trains.lattice import clearly_least
from gadgets.stages.echo_trains.readout import MOST_DELAY

_CLEARLY_SHARPER = 0.985  # In two real scans 2 pixels off centre, the wrong sign blurs by 1.1 and 1.3 %.
_TOLERANCE = 0.1  # Samples.


class Ramps:
    """Both are expected from the ghost and the vendor, and checked on the first image with signal."""

    def __init__(self, side: int) -> None:
        self.side, self.checked = side, False
        self.delays: dict[int, float] = {}  # By slice, in samples.
        self.latest = 0.0
        self.follows, self.excess = True, 0.0

    def delay(self, slice_: int) -> float:
        return self.delays.get(slice_, self.latest)

    def follow(self, slice_: int, shown: float) -> None:
        """`shown` is the delay that would explain the slope between the echoes."""
        found, known = shown * self.follows + self.excess, self.delay(slice_)
        self.delays[slice_] = self.latest = found if abs(found - known) > _TOLERANCE else known

    def check_delay(self, shown: float, disorder: Callable[[float], np.ndarray]) -> None:
        """Eddy currents give a slope too, but move the ramps as far as the flat top. So other delays are tried."""
        judged, shown = cache(disorder), float(np.clip(shown, -MOST_DELAY, MOST_DELAY))
        halves = np.arange(np.floor(2 * min(shown, 0)) - 1, np.ceil(2 * max(shown, 0)) + 2) / 2
        trials = [shown, *halves.tolist()]
        best = trials[clearly_least([judged(one) for one in trials])]
        if best == shown:
            return
        for step in (0.25, 0.125):
            trials = [best, best - step, best + step]
            best = trials[clearly_least([judged(one) for one in trials])]
        # Half a sample is only a matter of where in its dwell time a sample is taken to lie.
        self.follows = best not in (-0.5, 0, 0.5) or abs(best - shown) < 0.25
        self.excess = best - shown * self.follows

    def check_side(self, image: Callable[[int], np.ndarray]) -> None:
        """`image` gives (y, coil, x) for a side."""

        def blur(side: int) -> float:
            edges = np.linalg.norm(np.diff(image(side).astype(np.complex128), axis=2), axis=1)
            return float(edges.mean() / np.sqrt(np.square(edges).mean())) * _CLEARLY_SHARPER ** (side == self.side)

        self.side = min((0, 1, -1), key=blur)
