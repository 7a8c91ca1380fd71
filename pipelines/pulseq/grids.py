"""Which kind of trajectory a sequence has, and the grid that holds it."""

import math

import numpy as np

from gadgets.mrd.header import MAX_MATRIX, Space
from gadgets.mrd.messages import Flag
from gadgets.stages.echo_trains.ghosts import MOST_SHOTS
from pipelines.pulseq import lattice
from pipelines.pulseq.arrays import firsts, joint
from pipelines.pulseq.geometry import SAME_PLACE
from pipelines.pulseq.playback import Playback
from pipelines.pulseq.sorting import Sorted
from recon_core import InputError

_STRAIGHT = 0.05  # Of a step.

Axis = tuple[int, float, float]  # The encoded matrix, and the encoded and the wanted field of view in metres.


def kind_of(scan: Sorted, playback: Playback) -> str:
    """The header's word for the trajectory."""
    readouts, curves = scan.readouts[scan.imaging], playback.curves
    curve = playback.curve[readouts.index]
    if scan.lines:
        even = _evenly_sampled(scan, playback, scan.lines.step)
        blip = np.abs(np.diff(readouts.middle[:, 1])).max(initial=0)
        if not runs_both_ways(scan) or curves.bend[curve].max() > blip:
            return "cartesian" if even else "other"
        image = joint(*(values[scan.imaging] for values in scan.counters.values()))
        shot, echo = joint(image, playback.source[readouts.index]), playback.echo[readouts.index]
        if joint(shot, echo).max() > shot.max():
            raise InputError("It is a GRASE sequence, whose gradient and spin echoes Sparsetron cannot align.")
        # A segmented gradient echo has too many shots for the EPI correction, and no phase between them.
        plane = joint(image, scan.steps[scan.imaging, 1])
        segmented = np.bincount(plane[firsts(joint(plane, shot))]).min() > MOST_SHOTS and not echo.any()
        return "cartesian" if even and segmented and not scan.flagged(Flag.PHASE_CORRECTION).any() else "epi"
    moves = np.diff(curves.path(int(curve[0])) @ scan.axes[readouts.orientation[0], :2].T, axis=0)
    level = moves[np.abs(moves[:, 1]) < 1e-3 * np.abs(moves[:, 0]), 0]
    if len(level) > len(moves) / 2 and np.count_nonzero(np.diff(np.sign(level))) > 2:
        return "epi"  # A whole train in one readout, which the chain cuts into its echoes.
    reach = np.linalg.norm(readouts.last[:, :2] - readouts.first[:, :2], axis=1).max()
    if np.linalg.norm(readouts.nearest[:, :2], axis=1).max() > 0.05 * reach + SAME_PLACE:
        return "other"
    return "radial" if curves.bend[curve].max() < 1e-3 * reach else "spiral"


def runs_both_ways(scan: Sorted) -> bool:
    """Whether the lines of one image do."""
    readouts = scan.readouts[scan.imaging]
    image = joint(*(values[scan.imaging] for values in scan.counters.values()))
    return bool(joint(image, readouts.last[:, 0] < readouts.first[:, 0]).max() > image.max())


def _evenly_sampled(scan: Sorted, playback: Playback, line_step: float) -> bool:
    """Whether all lines are straight, cross kx = 0 and have the same even step."""
    readouts, curves = scan.readouts[scan.imaging], playback.curves
    curve = playback.curve[scan.readouts.index[scan.imaging | scan.flagged(Flag.CALIBRATION)]]
    step = curves.step[curve]
    even = curves.unevenness[curve].max() < _STRAIGHT * step.min() and np.ptp(step) < 1e-3 * step.min()
    crossing = -(readouts.first[:, 0] * readouts.last[:, 0]).max() > step.max() ** 2
    return bool(even and crossing and curves.bend[curve].max() < _STRAIGHT * line_step)


def sample_at_echo(scan: Sorted, playback: Playback) -> np.ndarray:
    """The fractional sample that is closest to the centre of k-space."""
    curves, curve = playback.curves, playback.curve[scan.readouts.index]
    elapsed = scan.readouts.time - playback.start[scan.readouts.index] - curves.delay[curve]
    return np.clip(elapsed / curves.dwell[curve] - 0.5, 0, curves.samples[curve] - 1)


def even_lines(scan: Sorted, playback: Playback) -> tuple[Axis, np.ndarray, np.ndarray]:
    """The readout axis, and each line's centre sample and shift.

    Most sequences have no sample at kx = 0, but one half a step to each side. The centre is then the one on the
    positive side in lines of either direction, so that they lie on the same points once mirrored.
    """
    first, last = scan.readouts.first[:, 0], scan.readouts.last[:, 0]
    samples = playback.curves.samples[playback.curve[scan.readouts.index]]
    steps = (last - first) / np.maximum(samples - 1, 1)
    model = np.flatnonzero(scan.imaging)[0]
    step, lowest = abs(steps[model]), min(first[model], last[model])
    offset = lowest - step * np.floor(lowest / step + 0.25)
    exact = np.clip((offset - first) / np.where(steps == 0, step, steps), 0, samples - 1)
    centre = np.rint(exact).astype(np.int64)
    before = np.where(steps > 0, centre, samples - 1 - centre)[scan.imaging]
    size, _ = lattice.extent(np.arange(-before.max(), (samples[scan.imaging] - before).max()))
    shift = np.where(np.abs(centre - exact) > 0.02, centre - exact, 0)
    return (size, 1 / step, scan.widths.wanted(0, 1 / step)), centre, shift


def epi_lines(scan: Sorted, playback: Playback) -> tuple[Axis, np.ndarray, np.ndarray]:
    readouts = scan.readouts[scan.imaging]
    width = scan.widths.wanted(0, 1 / playback.curves.step[playback.curve[readouts.index]].max())
    reach = np.abs([readouts.first[:, 0], readouts.last[:, 0]]).max()
    centre = np.floor(sample_at_echo(scan, playback) + 0.75).astype(np.int64)
    return (2 * math.ceil(reach * width - 0.05), width, width), centre, np.zeros(len(centre))


def off_grid(scan: Sorted, playback: Playback) -> tuple[Axis, Axis]:
    """A grid that holds the whole trajectory. Without a definition, its width is what the samples resolve."""
    readouts, curves = scan.readouts[scan.imaging], playback.curves
    curve = playback.curve[readouts.index]
    points = np.abs(np.concatenate([readouts.first, readouts.last]))[:, :2]
    reach, radius = points.max(axis=0), np.linalg.norm(points, axis=1).max()
    for one in firsts(curve).tolist():
        path = playback.origin[readouts.index[one]] + curves.path(int(curve[one]))
        path = np.abs(path @ scan.axes[readouts.orientation[one], :2].T)
        reach, radius = np.maximum(reach, path.max(axis=0)), max(radius, np.linalg.norm(path, axis=1).max())
    if radius < 1.1 * reach.max() and reach.min() > 0.7 * radius:  # A disc.
        reach[:] = radius
    widths = scan.widths.defined[:2].copy()
    if not widths.all():
        straight = curves.bend[curve].max() < SAME_PLACE
        widths[:] = scan.widths.wanted(0, 1 / curves.step[curve].max()) if straight else scan.widths.protocol[0]
    if scan.lines:
        widths[1] = max(widths[1] * bool(scan.widths.defined[1]), 1 / scan.lines.step)
    sizes = [max(8, 2 * math.ceil(each - 0.05)) for each in reach * widths]
    read, phase = (
        (sizes[axis], widths[axis], scan.widths.wanted(1, widths[1]) if axis else widths[0]) for axis in (0, 1)
    )
    return read, phase


def spaces(*axes: Axis) -> tuple[Space, Space]:
    """The encoded and the recon grid, from axes in the order (z, y, x)."""
    if not all(1 <= size <= MAX_MATRIX and 1e-5 < width < 100 for size, width, _ in axes):
        raise InputError(f"Its gradients give no plausible grid: a matrix has 1 to {MAX_MATRIX} points along an axis.")
    z, y, x = (size for size, _, _ in axes)
    kept = [max(1, round(size * wanted / width)) for size, width, wanted in axes]
    encoded = [float(f"{width * 1000:.5g}") for _, width, _ in axes]
    recon = [width * count / size for width, count, size in zip(encoded, kept, (z, y, x), strict=True)]
    return (
        Space((z, y, x), (encoded[0], encoded[1], encoded[2])),
        Space((kept[0], kept[1], kept[2]), (recon[0], recon[1], recon[2])),
    )


def check_centre(scan: Sorted, widths: tuple[float, float, float]) -> None:
    steps = np.abs(scan.readouts.nearest[scan.imaging | scan.flagged(Flag.CALIBRATION)] * widths).max(axis=1).min()
    if steps > 8:
        raise InputError(
            f"Followed from each excitation, its readouts come no closer than {steps:.0f} steps to the centre of "
            "k-space. Stimulated echoes are not supported. If it has spin echoes, write it in version 1.5 with the use "
            "of each pulse."
        )
