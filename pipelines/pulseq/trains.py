"""Echo trains that the EPI correction cannot take as they are."""

import numpy as np

_LEAST_WHOLE = 0.9  # Of an echo. One that the start or the end of the readout cuts shorter is left out.


def whole_echoes(kx: np.ndarray) -> np.ndarray:
    """The samples of a train in one readout that make echoes of equal length, each about its crossing of kx.

    The dwell time need not divide the echo spacing, and the readout need not start or end with an echo.
    """
    crossings = np.flatnonzero(np.diff(kx > (kx.min() + kx.max()) / 2)) + 1
    if len(crossings) < 3:
        return np.arange(len(kx))
    half = np.diff(crossings).min() // 2
    room = np.minimum(np.minimum(crossings, len(kx) - crossings), half)
    whole = room >= _LEAST_WHOLE * half
    half = room[whole].min()
    return (crossings[whole, None] + np.arange(-half, half)).ravel()
