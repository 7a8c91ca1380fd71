"""Gives each readout of a sequence its purpose and its counters: by its labels, and otherwise by what it does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gadgets.mrd.messages import Flag
from gadgets.scan import refusals
from pipelines.pulseq import geometry, surplus
from pipelines.pulseq.arrays import commonest, firsts, groups, joint, ranks
from pipelines.pulseq.counters import contrasts, number_repeats
from pipelines.pulseq.file import too_large
from pipelines.pulseq.geometry import SAME_PLACE, Readouts
from pipelines.pulseq.labels import COUNTERS
from pipelines.pulseq.lattice import Lattice, fit_lattice
from pipelines.pulseq.playback import Playback
from pipelines.pulseq.widths import Widths
from recon_core import InputError

MAX_IMAGES = 200_000

_SILENT_AFTER = 1.0  # Seconds without any pulse.
_LEAST_PATH = 1.0  # 1/m. A readout that moves less resolves nothing in a scanner's bore.


@dataclass
class Sorted:
    """The encoded readouts of a sequence. Arrays have one entry for each, unless they say otherwise.

    Attributes:
        flags: (readout of the playback,), with those that are not among `readouts`.
        lines: The lattice of ky, if the readouts are parallel lines on one. `partitions` is that of kz in a volume.
        steps: (readout, [line, partition]) from the centre of k-space. Off the grid, lines only tell paths apart.
        counters: By their names in `AcquisitionHeader`.
    """

    readouts: Readouts
    flags: np.ndarray
    axes: np.ndarray
    widths: Widths
    lines: Lattice | None
    partitions: Lattice | None
    steps: np.ndarray
    counters: dict[str, np.ndarray]

    def flagged(self, bits: int) -> np.ndarray:
        return self.flags[self.readouts.index] & bits != 0

    @property
    def imaging(self) -> np.ndarray:
        return ~self.flagged(Flag.PHASE_CORRECTION | Flag.NAVIGATION | Flag.CALIBRATION)


def sort_sequence(
    playback: Playback, measure: Callable[[Readouts, np.ndarray], Widths], warn: Callable[[str], None]
) -> Sorted:
    """`measure` gives the sizes that the file and the header state, for some readouts and their axes."""
    flags = _stated_purposes(playback)
    index = np.flatnonzero(flags & (Flag.NOISE | Flag.DUMMY | Flag.NAVIGATION) == 0)
    if not len(index):
        if (flags & Flag.NAVIGATION).any():
            raise refusals.spectroscopy("no gradient is on during its readouts")
        raise InputError("It has no readouts that follow an RF pulse.")
    flags[index[geometry.probes(playback, index)]] = Flag.NAVIGATION
    readouts, axes, parallel = geometry.outline(playback, index[flags[index] != Flag.NAVIGATION])
    widths = measure(readouts, axes)
    readouts, partitions = _in_planes(readouts, flags, widths)

    lines = fit_lattice(readouts.middle[:, 1], widths.defined[1]) if parallel else None
    points = (readouts.first, readouts.middle, readouts.last)
    paths = joint(*(axis for each in points for axis in each.T[:2]), tolerance=SAME_PLACE / 10)
    if parallel and np.ptp(readouts.middle[:, 1]) < SAME_PLACE:
        raise InputError("It has no phase encoding, so it gives projections and no image.")
    steps = np.zeros((len(readouts), 2), np.int64)
    steps[:, 0] = lines.numbers(readouts.middle[:, 1]) if lines else paths
    if partitions:
        steps[:, 1] = partitions.numbers(readouts.middle[:, 2])
    scan = Sorted(readouts, flags, axes, widths, lines, partitions, steps, {})
    _number(scan, playback, warn)
    return scan


def _stated_purposes(playback: Playback) -> np.ndarray:
    def labelled(name: str) -> np.ndarray:
        return playback.labels.get(name, np.zeros(len(playback.curve))) != 0

    curves = playback.curves
    unexcited = (playback.source < 0) | (playback.pulses.flip[playback.source] == 0) | (playback.quiet > _SILENT_AFTER)
    resting = (curves.step * curves.samples < _LEAST_PATH)[playback.curve]
    choices = {
        Flag.NOISE: labelled("NOISE") | unexcited,
        Flag.DUMMY: labelled("OFF"),
        Flag.NAVIGATION: resting,
        Flag.PHASE_CORRECTION: labelled("NAV"),
        Flag.CALIBRATION_AND_IMAGING: labelled("IMA") & labelled("REF"),
        Flag.CALIBRATION: labelled("REF"),
    }
    return np.select(list(choices.values()), list(choices), 0).astype(np.int64)


def _in_planes(readouts: Readouts, flags: np.ndarray, widths: Widths) -> tuple[Readouts, Lattice | None]:
    """The lattice of kz, or None for slices. In those, a few readouts that are dephased along kz are set aside."""
    depth, slack = readouts.middle[:, 2], 0.25 / widths.excited
    if np.abs(readouts.last[:, 2] - readouts.first[:, 2]).max() > slack:
        raise geometry.three_dimensional()
    outside = np.abs(depth - np.median(depth)) > slack
    plane = ranks(depth, SAME_PLACE)
    if not outside.any() or np.mean(plane == commonest(plane)) > 0.75:
        flags[readouts.index[outside]] = Flag.NAVIGATION
        return readouts[~outside], None
    if (partitions := fit_lattice(depth, widths.defined[2])) is None:
        raise InputError("Its partitions are not evenly spaced along kz, which is not supported.")
    return readouts, partitions


def _number(scan: Sorted, playback: Playback, warn: Callable[[str], None]) -> None:
    readouts, flags, index = scan.readouts, scan.flags, scan.readouts.index
    place, source = joint(*scan.steps.T), playback.source[index]
    if scan.lines and not scan.flagged(Flag.PHASE_CORRECTION).any():
        flags[index[surplus.unencoded_echoes(source, place, scan.steps)]] = Flag.PHASE_CORRECTION
    if not scan.imaging.any():  # A reference scan that stands alone is an image like any other.
        flags[index[scan.flagged(Flag.CALIBRATION)]] = 0
    if not scan.imaging.any():
        raise InputError("All of its readouts are labelled as navigators.")

    counters = scan.counters = {name: np.zeros(len(index), np.int64) for name in COUNTERS.values()}
    counters["slice"] = readouts.slice
    for label, name in COUNTERS.items():
        values = playback.labels.get(label, np.zeros(len(playback.curve)))[index]
        if len(known := np.unique(values[scan.imaging])) > 1:
            numbers = np.minimum(np.searchsorted(known, values), len(known) - 1)
            counters[name] = joint(numbers, readouts.slice) if name == "slice" else numbers
    images = joint(*counters.values())
    if images.max() >= MAX_IMAGES:
        raise too_large(images.max() + 1, "images", MAX_IMAGES)

    has_reference = scan.flagged(Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING).any()
    imaging = np.flatnonzero(scan.imaging)
    for own in (imaging[members] for members in groups(images[imaging])):
        if scan.lines and not has_reference:
            reference = surplus.reference_scan(place[own], scan.steps[own])
            flags[index[own[reference]]] = Flag.CALIBRATION
            own = own[~reference]
        flags[index[own[surplus.strays(readouts[own], place[own], scan.steps[own, 0])]]] = Flag.NAVIGATION

    for chosen in (scan.imaging, scan.flagged(Flag.CALIBRATION)):
        if not chosen.any():
            continue
        own_counters = {name: values[chosen] for name, values in counters.items()}
        if not own_counters["contrast"].any():
            several = len(firsts(source[chosen])) < chosen.sum() and playback.echo[index[chosen]].max() <= 1
            shots = several and not scan.lines
            own_counters["contrast"] = contrasts(readouts[chosen], place[chosen], images[chosen], source[chosen], shots)
        number_repeats(playback, readouts[chosen], place[chosen], own_counters, warn)
        counters.update({name: _filled(counters[name], chosen, values) for name, values in own_counters.items()})
    _follow_their_images(scan, source)


def _filled(values: np.ndarray, chosen: np.ndarray, new: np.ndarray) -> np.ndarray:
    values = values.copy()
    values[chosen] = new
    return values


def _follow_their_images(scan: Sorted, source: np.ndarray) -> None:
    """A phase-correction line takes the counters of the first line of its train, or else of its slice's next line."""
    correcting = scan.flagged(Flag.PHASE_CORRECTION)
    encoded = scan.imaging | scan.flagged(Flag.CALIBRATION)
    for own in groups(scan.readouts.slice):
        lines, echoes = own[encoded[own]], own[correcting[own]]
        if len(lines):
            model = lines[np.minimum(np.searchsorted(source[lines], source[echoes]), len(lines) - 1)]
            for values in scan.counters.values():
                values[echoes] = values[model]
            scan.flags[scan.readouts.index[echoes]] |= scan.flags[scan.readouts.index[model]] & Flag.CALIBRATION
