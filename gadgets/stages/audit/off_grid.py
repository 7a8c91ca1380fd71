"""Judges the shots of one contrast: `samples` is (coil, shot, sample), and `trajectory` (shot, sample, [kx, ky])."""

import numpy as np

from gadgets.scan.messages import Finding, Frame
from gadgets.stages.audit.order import check_ghost
from gadgets.stages.audit.sheet import sheet_of

_MOST_SHOTS = 128


def central_shots(frame: Frame) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """The samples and trajectory of the first contrast at kz = 0, and the (y, x) of their grid."""
    return frame.central_samples, frame.trajectory[0], frame.space.encoded.matrix[1:]


def check_shots(frame: Frame) -> Finding | None:
    samples, trajectory, shape = central_shots(frame)
    return _check_centre(samples, trajectory) or _check_lines(samples, trajectory * shape[::-1], shape[0])


def _check_centre(samples: np.ndarray, trajectory: np.ndarray) -> Finding | None:
    chosen = slice(None, None, -(-len(trajectory) // _MOST_SHOTS))
    energies = np.square(np.abs(samples[:8, chosen]), dtype=float).sum(axis=0).ravel()
    radii = np.linalg.norm(trajectory[chosen], axis=-1).ravel()
    strongest = np.argsort(energies)[-max(len(energies) // 200, 4) :]
    clear = energies[strongest].min() > 30 * np.median(energies)
    if not clear or np.median(radii[strongest]) < 0.3 * radii.max() or radii.min() > 0.1 * radii.max():
        return None
    if energies[radii < 0.1 * radii.max()].max() > 0.1 * energies[strongest].mean():
        return None  # As with tags or a row of vials.
    return Finding(
        "The signal peaks far from the centre of the stored trajectory, so samples and trajectory do not belong "
        "together. Check that the shots are stored in the same order and direction, and with the same discards."
    )


def _check_lines(samples: np.ndarray, places: np.ndarray, height: int) -> Finding | None:
    """Shots that are lines of the grid and run both ways, as in EPI, have a ghost unless their timing is exact."""
    rows, ways = places[:, :, 1].mean(axis=1), np.sign(places[:, -1, 0] - places[:, 0, 0])
    numbers = np.rint(rows - rows.min() + round(rows.min())).astype(int) + height // 2
    if np.ptp(places[..., 1], axis=1).max() > 1 or not np.ptp(ways) or not 0 <= numbers.min() <= numbers.max() < height:
        return None
    plane = np.zeros((min(len(samples), 8), height, 48), np.complex64)
    for number, line, along in zip(numbers, samples[:8].swapaxes(0, 1), places[..., 0], strict=True):
        plane[:, number] = line @ (np.sinc(along[:, None] - np.arange(-24, 24)) * np.abs(np.gradient(along))[:, None])
    sheet = sheet_of(plane, np.isin(np.arange(height), numbers))
    return check_ghost(sheet) if sheet else None
