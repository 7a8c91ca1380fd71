"""All that a sequence says about its scan: the encoding space, and what each readout is and where it lies."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gadgets.dialects.pulseq import FROM_SEQUENCE
from gadgets.mrd.header import MAX_MATRIX, EncodingSpace, Header, Limit, Space
from gadgets.mrd.messages import Flag
from pipelines.pulseq import lattice, receiver
from pipelines.pulseq.arrays import firsts, in_order_of_appearance, joint, ranks, ranks_within, visits
from pipelines.pulseq.file import SequenceFile, too_large
from pipelines.pulseq.geometry import SAME_PLACE
from pipelines.pulseq.playback import Playback, play
from pipelines.pulseq.sorting import Sorted, sort_sequence
from pipelines.pulseq.widths import measure
from recon_core import InputError

_LINE, _PARTITION = "kspace_encode_step_1", "kspace_encode_step_2"
_USUAL_MEGAHERTZ = 123.2
_STRAIGHT = 0.05  # Of a step.


@dataclass(frozen=True)
class Plan:
    """Arrays have one entry for each readout of the playback.

    Attributes:
        counters: By their names in `AcquisitionHeader`, with `center_sample`.
        orientation: The index into `axes` (orientation, [read, phase, slice], 3), or -1 for a readout with no place.
        offset: (readout, 3), millimetres along those axes from the isocentre of the sequence to that of the image.
        shift: How many samples a Cartesian line must move to lie on the same points as the others.
        sign: 1, or -1 where the receiver did not follow a pulse of the opposite phase.
        centre: The (kx, ky) in 1/m that is 0 in the trajectories. None if the readouts need none.
        parameters: For the header's `sequenceParameters`.
        first_run: If the scanner may have run the file several times, the readouts of one run.
    """

    playback: Playback
    space: EncodingSpace
    flags: np.ndarray
    counters: dict[str, np.ndarray]
    axes: np.ndarray
    orientation: np.ndarray
    offset: np.ndarray
    shift: np.ndarray
    sign: np.ndarray
    centre: np.ndarray | None
    parameters: dict[str, list[float]]
    first_run: int | None = None

    def __len__(self) -> int:
        return len(self.flags)

    def samples(self, index: int) -> int:
        return int(self.playback.curves.samples[self.playback.curve[index]])

    def trajectory(self, index: int) -> np.ndarray | None:
        """float32 (sample, [kx, ky]) in cycles per pixel of the encoded matrix."""
        if self.centre is None or self.orientation[index] < 0:
            return None
        path = self.playback.origin[index] + self.playback.curves.path(int(self.playback.curve[index]))
        pixel = np.divide(self.space.encoded.field_of_view, self.space.encoded.matrix)[:0:-1] / 1000
        return ((path @ self.axes[self.orientation[index], :2].T - self.centre) * pixel).astype(np.float32)


def make_plan(file: SequenceFile, header: Header, warn: Callable[[str], None]) -> Plan:
    playback = play(file, _megahertz(header))
    scan = sort_sequence(playback, partial(measure, file, header, playback), warn)
    readouts, kind = scan.readouts, _kind(scan, playback)
    counters, shift = dict(scan.counters), np.zeros(len(readouts))
    encoded = scan.imaging | scan.flagged(Flag.CALIBRATION)
    image = joint(*(counters[name] for name in ("slice", "phase", "set", "repetition")), scan.imaging)
    limits, factors = {}, [1, 1]
    if scan.lines and kind != "other":
        read, counters["center_sample"], shift = (_even_lines if kind == "cartesian" else _epi_lines)(scan, playback)
        lines, limits[_LINE] = lattice.extent(scan.steps[encoded, 0], read[0] / read[1] / scan.lines.step)
        phase = lines, 1 / scan.lines.step, scan.widths.wanted(1, 1 / scan.lines.step)
        counters[_LINE] = np.clip(scan.steps[:, 0] + limits[_LINE].center, 0, None)
        scan.flags[readouts.index[readouts.last[:, 0] < readouts.first[:, 0]]] |= Flag.REVERSE
        factors = [lattice.acceleration(scan.steps[scan.imaging, axis]) for axis in (1, 0)]
        image = joint(image, counters["contrast"])
    else:
        read, phase = _off_grid(scan, playback)
        frame = joint(image, counters["contrast"])
        counters[_LINE] = ranks_within(frame, in_order_of_appearance(scan.steps[:, 0])) % 2**16
        limits[_LINE] = Limit(0, int(counters[_LINE][scan.imaging].max()), 0)
        counters["center_sample"] = _sample_at_echo(scan, playback).round().astype(np.int64)
    through, limits[_PARTITION] = (1, scan.widths.thickness, scan.widths.thickness), Limit()
    if scan.partitions:
        depth, limits[_PARTITION] = lattice.extent(scan.steps[encoded, 1])
        through = depth, 1 / scan.partitions.step, scan.widths.wanted(2, 1 / scan.partitions.step)
    counters[_PARTITION] = np.clip(scan.steps[:, 1] + limits[_PARTITION].center, 0, None)
    counters["segment"] = _segments(scan, playback, kind)
    _check_centre(scan, (read[1], phase[1], through[1] if scan.partitions else 0))
    _mark_ends(scan, image)

    for name, values in counters.items():
        if values.max() >= 2**16:
            raise too_large(values.max() + 1, f"values of the counter {name}", 2**16)
        if name not in (*limits, "center_sample"):
            limits[name] = Limit(0, int(values[scan.imaging].max()), 0)
    separate = scan.flagged(Flag.CALIBRATION).any() and not scan.flagged(Flag.CALIBRATION_AND_IMAGING).any()
    space = EncodingSpace(
        *_spaces(through, phase, read),
        limits,
        kind,
        FROM_SEQUENCE,
        acceleration=(factors[0], factors[1]),
        calibration_mode="separate" if separate else "embedded" if max(factors) > 1 else "",
    )

    def for_all(values: np.ndarray, otherwise: int = 0) -> np.ndarray:
        whole = np.full((len(scan.flags), *values.shape[1:]), otherwise, values.dtype)
        whole[readouts.index] = values
        return whole

    sign = receiver.signs(scan, playback, warn)
    offset = np.outer(readouts.position, [0, 0, 1]) + np.append(receiver.offset_in_plane(scan, playback, sign), 0)
    return Plan(
        playback,
        space,
        scan.flags,
        {name: for_all(values.astype(np.uint16)) for name, values in counters.items()},
        scan.axes,
        for_all(readouts.orientation, -1),
        for_all(offset * 1000),
        for_all(shift),
        for_all(sign, 1),
        None if kind == "cartesian" else np.array([0, scan.lines.offset if scan.lines and kind == "epi" else 0]),
        _parameters(scan, playback, kind),
    )


def _megahertz(header: Header) -> float:
    try:
        stated = float(header.value("experimentalConditions/H1resonanceFrequency_Hz")) / 1e6
    except ValueError:
        return _USUAL_MEGAHERTZ
    return stated if 0 < stated < 2000 else _USUAL_MEGAHERTZ


def _kind(scan: Sorted, playback: Playback) -> str:
    """The header's word for the trajectory."""
    readouts, curves = scan.readouts[scan.imaging], playback.curves
    curve = playback.curve[readouts.index]
    if scan.lines:
        image = joint(*(values[scan.imaging] for values in scan.counters.values()))
        backwards = readouts.last[:, 0] < readouts.first[:, 0]
        blip = np.abs(np.diff(readouts.middle[:, 1])).max(initial=0)
        if joint(image, backwards).max() > image.max() and curves.bend[curve].max() <= blip:
            echoes = joint(image, playback.source[readouts.index])
            if joint(echoes, playback.echo[readouts.index]).max() > echoes.max():
                raise InputError("It is a GRASE sequence, whose gradient and spin echoes Sparsetron cannot align.")
            return "epi"
        curve = playback.curve[scan.readouts.index[scan.imaging | scan.flagged(Flag.CALIBRATION)]]
        step = curves.step[curve]
        even = curves.unevenness[curve].max() < _STRAIGHT * step.min() and np.ptp(step) < 1e-3 * step.min()
        crossing = -(readouts.first[:, 0] * readouts.last[:, 0]).max() > step.max() ** 2
        if even and crossing and curves.bend[curve].max() < _STRAIGHT * scan.lines.step:
            return "cartesian"
        return "other"
    moves = np.diff(curves.path(int(curve[0])) @ scan.axes[readouts.orientation[0], :2].T, axis=0)
    level = moves[np.abs(moves[:, 1]) < 1e-3 * np.abs(moves[:, 0]), 0]
    if len(level) > len(moves) / 2 and np.count_nonzero(np.diff(np.sign(level))) > 2:
        return "epi"  # A whole train in one readout, which the chain cuts into its echoes.
    reach = np.linalg.norm(readouts.last[:, :2] - readouts.first[:, :2], axis=1).max()
    if np.linalg.norm(readouts.nearest[:, :2], axis=1).max() > 0.05 * reach + SAME_PLACE:
        return "other"
    return "radial" if curves.bend[curve].max() < 1e-3 * reach else "spiral"


Axis = tuple[int, float, float]  # The encoded matrix, and the encoded and the wanted field of view in metres.


def _sample_at_echo(scan: Sorted, playback: Playback) -> np.ndarray:
    """The fractional sample that is closest to the centre of k-space."""
    curves, curve = playback.curves, playback.curve[scan.readouts.index]
    elapsed = scan.readouts.time - playback.start[scan.readouts.index] - curves.delay[curve]
    return np.clip(elapsed / curves.dwell[curve] - 0.5, 0, curves.samples[curve] - 1)


def _even_lines(scan: Sorted, playback: Playback) -> tuple[Axis, np.ndarray, np.ndarray]:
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


def _epi_lines(scan: Sorted, playback: Playback) -> tuple[Axis, np.ndarray, np.ndarray]:
    readouts = scan.readouts[scan.imaging]
    width = scan.widths.wanted(0, 1 / playback.curves.step[playback.curve[readouts.index]].max())
    reach = np.abs([readouts.first[:, 0], readouts.last[:, 0]]).max()
    centre = np.floor(_sample_at_echo(scan, playback) + 0.75).astype(np.int64)
    return (2 * math.ceil(reach * width - 0.05), width, width), centre, np.zeros(len(centre))


def _off_grid(scan: Sorted, playback: Playback) -> tuple[Axis, Axis]:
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


def _spaces(*axes: Axis) -> tuple[Space, Space]:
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


def _segments(scan: Sorted, playback: Playback, kind: str) -> np.ndarray:
    """The shot of an EPI, or the place in the train of a TSE. Navigators that serve neither are set aside."""
    index = scan.readouts.index
    source, correcting = playback.source[index], scan.flagged(Flag.PHASE_CORRECTION)
    if kind == "epi":
        used = scan.imaging | scan.flagged(Flag.CALIBRATION) & ~correcting
        image = joint(*scan.counters.values(), scan.steps[:, 1], scan.flagged(Flag.CALIBRATION))
        segments = np.zeros(len(index), np.int64)
        segments[used] = ranks_within(image[used], source[used])
        following = np.minimum(np.searchsorted(source[used], source[correcting]), used.sum() - 1)
        segments[correcting] = np.where(source[used][following] == source[correcting], segments[used][following], 0)
        return segments
    spin_echoes = kind == "cartesian" and playback.echo[index].max() > 1
    scan.flags[index[correcting & (np.isin(source, source[scan.imaging]) | (not spin_echoes))]] = Flag.NAVIGATION
    return visits(source) * spin_echoes


def _check_centre(scan: Sorted, widths: tuple[float, float, float]) -> None:
    steps = np.abs(scan.readouts.nearest[scan.imaging] * widths).max(axis=1).min()
    if steps > 8:
        raise InputError(
            f"Followed from each excitation, its readouts come no closer than {steps:.0f} steps to the centre of "
            "k-space. Stimulated echoes are not supported. If it has spin echoes, write it in version 1.5 with the use "
            "of each pulse."
        )


def _mark_ends(scan: Sorted, image: np.ndarray) -> None:
    imaging = np.flatnonzero(scan.imaging)
    scan.flags[scan.readouts.index[imaging[firsts(image[imaging])]]] |= Flag.FIRST_IN_SLICE
    backwards = imaging[::-1]
    scan.flags[scan.readouts.index[backwards[firsts(image[backwards])]]] |= Flag.LAST_IN_SLICE
    scan.flags[scan.readouts.index[imaging[-1]]] |= Flag.LAST_IN_MEASUREMENT


def _parameters(scan: Sorted, playback: Playback, kind: str) -> dict[str, list[float]]:
    """Times in milliseconds. A contrast's echo time is that of its readout nearest the centre of k-space."""
    readouts, contrast = scan.readouts[scan.imaging], scan.counters["contrast"][scan.imaging]
    by_distance = np.argsort(np.linalg.norm(readouts.nearest, axis=1).round(1), kind="stable")
    central, source = by_distance[firsts(contrast[by_distance])], playback.source[readouts.index]
    excitations = playback.pulse_time[np.unique(source[readouts.slice == readouts.slice[0]])]
    flips = playback.pulses.flip[source]
    parameters = {
        "TR": [1000 * np.median(np.diff(excitations))] if len(excitations) > 1 else [],
        "TE": list(1000 * readouts.echo_time[central]),
        "flipAngle_deg": [flips[0].round(1)] if not ranks(flips, 0.05).any() else [],
    }
    within_train = np.diff(source) == 0
    if within_train.any() and (kind == "epi" or playback.echo[readouts.index].max() > 1):
        starts = playback.start[readouts.index]
        parameters["echo_spacing"] = [1000 * np.median(np.diff(starts)[within_train])]
    return {name: [round(float(value), 4) for value in values] for name, values in parameters.items()}
