"""Plays a sequence through, and notes where in k-space each readout starts and which pulse it listens to.

Memory follows the number of blocks. The places of single samples are worked out when they are needed.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pipelines.pulseq import labels
from pipelines.pulseq.arrays import firsts, joint, latest
from pipelines.pulseq.file import ADC, MAX_DECODED_SAMPLES, SequenceFile, damaged, too_large
from pipelines.pulseq.gradients import Gradients
from pipelines.pulseq.pulses import Pulses, follow_echo, pulses_of
from recon_core import InputError

MAX_READOUTS = 2_000_000
MAX_SAMPLES = 65535  # Of one readout: MRD counts them in 16 bits.
MAX_CURVES = 200_000

_PREPARING = 80.0  # Degrees. A weaker pulse that no readout listens to only eases the approach to a steady state.


class Curves:
    """The distinct paths of the readouts, in 1/m from the start of their blocks. Arrays have one entry for each.

    Attributes:
        first, middle, last: (curve, 3).
        spread: (curve, 3, 3), the covariance of the middle half of the samples, where no blip of an EPI reaches.
        bend: How far any sample lies from the line through that half.
        unevenness: How far any sample lies from where an even pace would put it.
        step: The longest way from one sample to the next.
    """

    def __init__(self, gradients: Gradients, blocks: np.ndarray, timing: np.ndarray) -> None:
        self._gradients, self._blocks = gradients, blocks
        self.samples, self.dwell, self.delay = timing[:, 0].astype(np.int64), timing[:, 1], timing[:, 2]
        self.path = lru_cache(maxsize=64)(self._path)
        columns = zip(*(_outline(self._path(curve)) for curve in range(len(blocks))), strict=True)
        self.first, self.middle, self.last, self.spread, self.bend, self.unevenness, self.step = map(np.array, columns)

    def times(self, curve: int) -> np.ndarray:
        """Each sample is taken in the middle of its dwell time."""
        return self.delay[curve] + (np.arange(self.samples[curve]) + 0.5) * self.dwell[curve]

    def _path(self, curve: int) -> np.ndarray:
        return self._gradients.area(self._blocks[curve], self.times(curve))


def _outline(path: np.ndarray) -> tuple:
    count = len(path)
    core = path[count // 4 : count - count // 4]
    chord, middle = core[-1] - core[0], path[count // 2].copy()
    bend = np.linalg.norm(np.cross(path - middle, chord / (np.linalg.norm(chord) + 1e-30)), axis=1).max()
    unevenness = np.linalg.norm(path - np.linspace(path[0], path[-1], count), axis=1).max()
    step = np.linalg.norm(np.diff(path, axis=0), axis=1).max(initial=0)
    centred = core - core.mean(axis=0)
    return path[0].copy(), middle, path[-1].copy(), centred.T @ centred / len(core), bend, unevenness, step


@dataclass(frozen=True)
class Playback:
    """Arrays have one entry for each readout, unless they say otherwise. Vectors have the sequence's own axes.

    Attributes:
        curve: Its samples lie at `origin + curves.path(curve)`.
        start: The time at which its block starts, in seconds.
        source: The pulse that excited it, or -1. `echo` counts the refocusing pulses since.
        quiet: Seconds since the last pulse of any kind.
        frequency: The receiver's offset in Hz. `phase` is its offset in radians.
        history: (readout, 7), numbers that differ if two readouts were weighted differently: by flip angle, flow or
            diffusion gradients, or a preparing pulse.
        triggered: Seconds since the last physiological trigger, or 0.
        pulse_time: (pulse,). `selection` is (pulse, 3), the gradient at its centre, and `steady` whether that lasts.
        timed: Whether the scanner must have kept to these times.
    """

    curves: Curves
    curve: np.ndarray
    origin: np.ndarray
    start: np.ndarray
    source: np.ndarray
    echo: np.ndarray
    quiet: np.ndarray
    frequency: np.ndarray
    phase: np.ndarray
    history: np.ndarray
    triggered: np.ndarray
    labels: dict[str, np.ndarray]
    pulses: Pulses
    pulse_time: np.ndarray
    selection: np.ndarray
    steady: np.ndarray
    timed: bool


def play(file: SequenceFile, megahertz: float) -> Playback:
    blocks = np.flatnonzero(file.blocks[:, ADC])
    if not len(blocks):
        raise InputError("It has no readouts (ADC events).")
    if len(blocks) > MAX_READOUTS:
        raise too_large(len(blocks), "readouts", MAX_READOUTS)
    gradients, pulses, windows = Gradients(file), pulses_of(file, megahertz), _windows(file, blocks, megahertz)
    if not len(pulses.block):
        raise InputError("It has no RF pulses, so it makes no image.")
    areas, first_moments, ends = gradients.totals()
    durations = file.durations
    if file.version < (1, 4):
        durations = np.maximum(durations, ends)
        durations[pulses.block] = np.maximum(durations[pulses.block], pulses.end)
        durations[blocks] = np.maximum(durations[blocks], windows[:, 2] + windows[:, 0] * windows[:, 1])
    if not (durations.min() >= 0 and durations.max() < 1e6):
        raise damaged("a block has an impossible duration")
    starts, moments = _before(durations), _before(areas)

    curve = joint(gradients.kind[blocks], *windows[:, :3].T)
    examples = firsts(curve)
    if len(examples) > MAX_CURVES:
        raise too_large(len(examples), "different readout gradients", MAX_CURVES)
    if (samples := windows[examples, 0].sum()) > MAX_DECODED_SAMPLES:
        raise too_large(samples, "samples in its different readouts", MAX_DECODED_SAMPLES)
    gradients.check_work(blocks[examples])
    curves = Curves(gradients, blocks[examples], windows[examples, :3])

    to_centre, selection, steady = _during_pulses(gradients, pulses)
    pulse_time, previous = starts[pulses.block] + pulses.centre, latest(pulses.block, blocks)
    read, heard = np.full((len(pulse_time), 3), np.nan), firsts(previous)
    heard = heard[previous[heard] >= 0]
    read[previous[heard]] = moments[blocks[heard]] + curves.middle[curve[heard]]
    origins, sources, echoes = follow_echo(pulses, moments[pulses.block] + to_centre, read)
    source, start = np.where(previous >= 0, sources[previous], -1), starts[blocks]

    flow, excited = _before(first_moments + areas * starts[:, None]), pulses.block[source]
    flow = flow[blocks] - flow[excited] - (moments[blocks] - moments[excited]) * starts[excited, None]
    # Half pulses come in pairs that differ only in the sign of their slice gradient, and belong to one image.
    flow *= np.where(selection[source] < 0, -1, 1)
    history = [pulses.flip[source], *flow.T, *_preparation(pulses, pulse_time, previous, source)]
    triggers = starts[labels.trigger_blocks(file)]
    return Playback(
        curves=curves,
        curve=curve,
        origin=moments[blocks] - origins[previous],
        start=start,
        source=source,
        echo=echoes[previous],
        quiet=start - pulse_time[previous],
        frequency=windows[:, 3],
        phase=windows[:, 4],
        history=np.stack(history, axis=1),
        triggered=_since(triggers, start),
        labels=labels.labels_at(file, blocks),
        pulses=pulses,
        pulse_time=pulse_time,
        selection=selection,
        steady=steady,
        timed=not len(triggers) and not labels.has_soft_delays(file),
    )


def _before(values: np.ndarray) -> np.ndarray:
    """The sum of all earlier entries."""
    return np.cumsum(values, axis=0) - values


def _since(times: np.ndarray, moments: np.ndarray) -> np.ndarray:
    index = latest(times, moments)
    return np.where(index >= 0, moments - np.append(times, 0)[index], 0)


def _windows(file: SequenceFile, blocks: np.ndarray, megahertz: float) -> np.ndarray:
    """(readout, [samples, dwell, delay, frequency, phase])."""
    numbers, played = np.unique(file.blocks[blocks, ADC], return_inverse=True)
    rows = []
    for number in numbers.tolist():
        event = file.event(ADC, number)
        if event.num_samples > MAX_SAMPLES:
            raise too_large(event.num_samples, "samples in one readout", MAX_SAMPLES)
        offsets = event.freq_offset + event.freq_ppm * megahertz, event.phase_offset + event.phase_ppm * megahertz
        rows.append((event.num_samples, event.dwell, event.delay, *offsets))
        if not (event.num_samples > 0 and 0 < event.dwell < 1 and event.delay >= 0 and np.abs(rows[-1]).max() < 1e12):
            raise damaged(f"ADC event {number} has impossible times or values")
    return np.array(rows, float)[played]


def _during_pulses(gradients: Gradients, pulses: Pulses) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pulse: the area in its block up to its centre, the gradient there, and whether that is steady."""
    kind = joint(gradients.kind[pulses.block], pulses.centre, pulses.end)
    if kind.max() >= MAX_CURVES:
        raise too_large(kind.max() + 1, "different slice gradients", MAX_CURVES)
    gradients.check_work(pulses.block[firsts(kind)])
    rows = []
    for index in firsts(kind).tolist():
        block, centre = pulses.block[index], pulses.centre[index]
        around = gradients.at(block, centre + (pulses.end[index] - centre) * np.linspace(-0.6, 0.6, 13))
        steady = np.abs(around - around[6]).max() <= 0.01 * np.abs(around[6]).max()
        rows.append((gradients.area(block, np.array([centre]))[0], around[6], steady))
    areas, selection, steadiness = (np.array(column)[kind] for column in zip(*rows, strict=True))
    return areas, selection, steadiness


def _preparation(pulses: Pulses, times: np.ndarray, previous: np.ndarray, source: np.ndarray) -> list[np.ndarray]:
    """For each readout, the milliseconds from the last preparing pulse to its excitation, and that pulse's kind.

    A pulse prepares if no readout ever follows one like it, or is excited by one.
    """
    kind = joint(pulses.strength, pulses.end)
    heard = np.union1d(previous, source)
    preparing = np.flatnonzero(~np.isin(kind, kind[heard[heard >= 0]]) & (pulses.strength > _PREPARING))
    which = latest(times[preparing], times[source])
    kinds = [np.append(values[preparing], 0)[which] for values in (pulses.strength, pulses.frequency)]
    return [1000 * _since(times[preparing], times[source]), *kinds]
