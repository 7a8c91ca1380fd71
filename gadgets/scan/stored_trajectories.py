"""Whether a readout stores a trajectory, and in which unit."""

import numpy as np

from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import Acquisition
from gadgets.scan.journal import Journal
from recon_core import InputError

EDGE = 0.55  # Real trajectories overshoot a little.
_NEAR_EDGE = 0.4
_SHORT = 0.46
_AT_EDGE = 0.01


def has_trajectory(readout: Acquisition) -> bool:
    """Converters that know no trajectory may still store zeros, or the times of the samples alone."""
    places = readout.trajectory
    if places is None or places.ndim != 2 or places.shape[1] < 2:
        return False
    return bool(places[:, :2].any()) or len(places) == 1


def trajectory_scale(places: np.ndarray, space: EncodingSpace, journal: Journal) -> np.ndarray:
    """What to multiply stored points (point, [kx, ky]) by, to have them within ±0.5 of the encoded matrix."""
    matrix = np.array(space.encoded.matrix[:0:-1], float)
    pixel = np.array(space.encoded.field_of_view[:0:-1]) / matrix
    units = {
        "cycles per pixel (±0.5)": np.ones(2),
        "radians per pixel (±π)": np.full(2, 1 / (2 * np.pi)),
        "matrix units": 1 / matrix,
        "matrix units of the longer side": np.full(2, 1 / matrix.max()),
        "matrix units of the shorter side": np.full(2, 1 / matrix.min()),
        "matrix units of the recon space": pixel / space.recon.field_of_view[:0:-1],
        "half cycles per pixel (±1)": np.full(2, 0.5),
        "cycles per metre": pixel / 1000,
        "radians per metre": pixel / (2000 * np.pi),
        "cycles per millimetre": pixel,
        "radians per millimetre": pixel / (2 * np.pi),
        "cycles per pixel of the recon space": pixel * space.recon.matrix[:0:-1] / space.recon.field_of_view[:0:-1],
        "samples of a readout that is oversampled twice": 0.5 / matrix,
    }
    # The length of the longest vector is the same for any spoke, but a square of k-space has corners.
    fitting = {
        name: float(np.linalg.norm(places * scale, axis=1).max())
        for name, scale in units.items()
        if np.abs(places * scale).max() <= EDGE
    }
    name, first = None, next(iter(units))
    if first in fitting:
        # Other units also give small numbers. One wins if it meets the edge exactly where this falls well short.
        exact = (name for name, radius in fitting.items() if abs(radius - 0.5) <= _AT_EDGE)
        name = next(exact, first) if fitting[first] < _SHORT else first
    elif near := {name: radius for name, radius in fitting.items() if radius >= _NEAR_EDGE}:
        name = min(near, key=lambda name: _misfit(places * units[name]))
    if name is None:
        raise InputError(
            f"The stored trajectory reaches {np.abs(places).max():.4g}, which is not the edge of k-space in any known "
            f"unit: ±0.5, ±π, ±1, matrix units (±{matrix.max() / 2:g}), or cycles or radians per metre "
            f"(±{500 / pixel.min():.4g} cycles) or millimetre. Scale it to ±0.5 of the encoded matrix."
        )
    journal.facts["trajectory scaling"] = name
    if name != first:
        journal.repair(f"The trajectory is stored in {name}; it was scaled to ±0.5.")
    elif fitting[name] < _NEAR_EDGE and space.trajectory != "other":
        journal.warn(
            f"The stored trajectory reaches only {fitting[name]:.3g}, where the edge of k-space is 0.5. If it is in "
            "another unit, the image has the wrong size."
        )
    return units[name]


def _misfit(places: np.ndarray) -> float:
    """How far the points are from filling a disc or a square to its edge. Rounded, so that ties keep their order."""
    return round(float(np.abs(np.abs(places).max(axis=0) - 0.5).sum()), 2)
