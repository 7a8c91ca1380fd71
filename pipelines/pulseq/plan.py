"""All that a sequence says about its scan: the encoding space, and what each readout is and where it lies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gadgets.dialects.pulseq import FROM_SEQUENCE
from gadgets.mrd.header import EncodingSpace, Header, Limit
from gadgets.mrd.messages import Flag
from pipelines.pulseq import grids, lattice, receiver
from pipelines.pulseq.arrays import firsts, in_order_of_appearance, joint, ranks, ranks_within, visits
from pipelines.pulseq.file import SequenceFile, too_large
from pipelines.pulseq.playback import Playback, play
from pipelines.pulseq.sorting import Sorted, sort_sequence
from pipelines.pulseq.widths import measure

_LINE, _PARTITION = "kspace_encode_step_1", "kspace_encode_step_2"
_USUAL_MEGAHERTZ = 123.2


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
        whole_trains: Whether each readout holds all echoes of an EPI train.
        mirrors: Whether backward lines are to be turned round, lest the chain take them for an EPI.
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
    whole_trains: bool
    mirrors: bool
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
    readouts, kind = scan.readouts, grids.kind_of(scan, playback)
    counters, shift = dict(scan.counters), np.zeros(len(readouts))
    encoded = scan.imaging | scan.flagged(Flag.CALIBRATION)
    image = joint(*(counters[name] for name in ("slice", "phase", "set", "repetition")), scan.imaging)
    limits, factors, mode = {}, [1, 1], _calibration_mode(scan)
    if mirrors := kind == "cartesian" and grids.runs_both_ways(scan):
        warn(
            "The sequence reads the lines of one image in opposite directions, with no phase-correction lines. A delay "
            "of the gradients is not corrected, and may leave ghosts or double edges."
        )
    if scan.lines and kind != "other":
        read_axis = grids.even_lines if kind == "cartesian" else grids.epi_lines
        read, counters["center_sample"], shift = read_axis(scan, playback)
        lines, limits[_LINE] = lattice.extent(scan.steps[encoded, 0], read[0] / read[1] / scan.lines.step)
        phase = lines, 1 / scan.lines.step, scan.widths.wanted(1, 1 / scan.lines.step)
        counters[_LINE] = np.clip(scan.steps[:, 0] + limits[_LINE].center, 0, None)
        scan.flags[readouts.index[readouts.last[:, 0] < readouts.first[:, 0]]] |= Flag.REVERSE
        pattern = scan.steps[encoded if mode == "embedded" else scan.imaging]
        factors = [lattice.acceleration(pattern[:, axis]) for axis in (1, 0)]
        image = joint(image, counters["contrast"])
    else:
        read, phase = grids.off_grid(scan, playback)
        frame = joint(image, counters["contrast"])
        counters[_LINE] = ranks_within(frame, in_order_of_appearance(scan.steps[:, 0])) % 2**16
        limits[_LINE] = Limit(0, int(counters[_LINE][scan.imaging].max()), 0)
        counters["center_sample"] = grids.sample_at_echo(scan, playback).round().astype(np.int64)
    through, limits[_PARTITION] = (1, scan.widths.thickness, scan.widths.thickness), Limit()
    if scan.partitions:
        depth, limits[_PARTITION] = lattice.extent(scan.steps[encoded, 1])
        through = depth, 1 / scan.partitions.step, scan.widths.wanted(2, 1 / scan.partitions.step)
    counters[_PARTITION] = np.clip(scan.steps[:, 1] + limits[_PARTITION].center, 0, None)
    counters["segment"] = _segments(scan, playback, kind)
    grids.check_centre(scan, (read[1], phase[1], through[1] if scan.partitions else 0))
    _mark_ends(scan, image)

    for name, values in counters.items():
        if values.max() >= 2**16:
            raise too_large(values.max() + 1, f"values of the counter {name}", 2**16)
        if name not in (*limits, "center_sample"):
            limits[name] = Limit(0, int(values[scan.imaging].max()), 0)
    space = EncodingSpace(
        *grids.spaces(through, phase, read),
        limits,
        kind,
        FROM_SEQUENCE,
        acceleration=(factors[0], factors[1]),
        calibration_mode=mode or ("embedded" if max(factors) > 1 else ""),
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
        whole_trains=kind == "epi" and not scan.lines,
        mirrors=mirrors,
    )


def _megahertz(header: Header) -> float:
    try:
        stated = float(header.value("experimentalConditions/H1resonanceFrequency_Hz")) / 1e6
    except ValueError:
        return _USUAL_MEGAHERTZ
    return stated if 0 < stated < 2000 else _USUAL_MEGAHERTZ


def _calibration_mode(scan: Sorted) -> str:
    """Reference lines are a scan of their own if the image reads some of them again. Otherwise it needs them."""
    reference, place = scan.flagged(Flag.CALIBRATION) & ~scan.flagged(Flag.PHASE_CORRECTION), joint(*scan.steps.T)
    if not reference.any():
        return ""
    return "separate" if np.isin(place[reference], place[scan.imaging]).any() else "embedded"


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
