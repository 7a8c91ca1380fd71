"""Where the samples of an EPI echo lie along kx, and their profile. Places are in cycles per encoded pixel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gadgets.dialects import dialect_of, siemens
from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.scan import Scan
from gadgets.scan.journal import Journal
from gadgets.scan.readout_grid import cropped_length, extent, readout_grid
from gadgets.stages.echo_trains.regridding import Regridder, regridder
from gadgets.stages.echo_trains.trapezoid import Trapezoid
from recon_core import InputError

_MOST_SAMPLES, _FEWEST_SAMPLES = 2048, 8
_MOST_SWEEPS = 8
_SAME = 0.03  # Of a step between samples.
_DELAY_STEP, MOST_DELAY = 0.125, 4  # Samples.


@dataclass(eq=False)
class Sweep:
    """One way of crossing k-space. `places` has NaN for the samples that are discarded."""

    places: np.ndarray
    regridders: dict[float, Regridder] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.speeds = np.nan_to_num(np.gradient(self.places))
        known = np.flatnonzero(self.speeds)
        if len(known) < _FEWEST_SAMPLES or not np.nanmin(self.places) < 0 < np.nanmax(self.places):
            raise InputError(
                "An EPI readout does not cross the centre of kx. "
                "Check its discards, its trajectory and the header's numSamples."
            )
        self.speeds = np.interp(np.arange(len(self.places)), known, self.speeds[known])
        self.speed = float(self.speeds[np.abs(self.speeds).argmax()])
        self.ramped = bool(np.abs(self.speeds).min() < 0.97 * abs(self.speed))
        middle = int(np.nanargmin(np.abs(self.places)))
        steady = self.places[middle] + self.speed * (np.arange(len(self.places)) - middle)
        self.lags = np.nan_to_num(steady - self.places)  # Behind a gradient without ramps.

    def regridder(self, width: int, delay: float) -> Regridder:
        """On the flat top, a delay is a linear phase and is left to the ghost correction. The ramps move less."""
        delay = round(np.clip(delay, -MOST_DELAY, MOST_DELAY) / _DELAY_STEP) * _DELAY_STEP * self.ramped
        if delay not in self.regridders:
            self.regridders[delay] = regridder(self.places + delay * (self.speeds - self.speed), width)
        return self.regridders[delay]


class Readouts:
    """Turns the readouts of one encoding space into profiles of `width` pixels across `field_of_view` mm."""

    def __init__(self, space: EncodingSpace, scan: Scan) -> None:
        self.space, self.scan = space, scan
        self.width, self.pixel = cropped_length(space), space.encoded.field_of_view[2] / space.encoded.matrix[2]
        self.field_of_view = self.width * self.pixel
        self.trapezoid = Trapezoid.described_in(space)
        self.stated: dict[tuple[object, ...], Sweep] = {}
        self.stored: list[Sweep] = []
        self.centres: dict[int, int] = {}  # Of forward echoes, by their length.

    def sweeps(self, lines: Sequence[Acquisition], *, plain: bool = False) -> list[Sweep]:
        """A trajectory must be (sample, [kx]) by now. `plain` lines are gradient echoes, which have no ramps."""
        for line in lines:
            if not (line.head.flags & Flag.REVERSE or plain or self.trapezoid) and line.trajectory is None:
                self.centres.setdefault(line.data.shape[1], extent(line, self.scan.journal)[1])
        return [self._stated(line, plain) if line.trajectory is None else self._stored(line) for line in lines]

    def profiles(self, lines: Sequence[Acquisition], sweeps: Sequence[Sweep], delay: float, side: int) -> np.ndarray:
        """complex64 (line, coil, x). See `ramps` for `side`."""
        profiles = np.empty((len(lines), len(lines[0].data), self.width), np.complex64)
        shift = side * self.offset(lines[0])
        for sweep in set(sweeps):
            chosen = [at for at, one in enumerate(sweeps) if one is sweep]
            matrix = sweep.regridder(self.width, delay).matrix
            if shift and sweep.ramped:
                matrix = matrix * np.exp(2j * np.pi * shift * sweep.lags).astype(np.complex64)[:, None]
            samples = np.concatenate([lines[at].data for at in chosen])
            profiles[chosen] = (samples @ matrix).reshape(len(chosen), -1, self.width)
        return profiles

    def offset(self, line: Acquisition) -> float:
        """Pixels from the isocentre to the middle of the image, along the readout."""
        offset = float(np.dot(line.head.position, line.head.read_dir)) / self.pixel
        return offset if math.isfinite(offset) else 0.0

    def _stored(self, line: Acquisition) -> Sweep:
        assert line.trajectory is not None
        places = self._discarding(line.trajectory[:, 0].astype(float), line)
        for sweep in self.stored:
            if (
                len(sweep.places) == len(places)
                and not (np.abs(sweep.places - places) > _SAME * abs(sweep.speed)).any()
            ):
                return sweep
        self.stored = [Sweep(places), *self.stored[: _MOST_SWEEPS - 1]]
        return self.stored[0]

    def _stated(self, line: Acquisition, plain: bool) -> Sweep:
        head, count, backwards = line.head, line.data.shape[1], bool(line.head.flags & Flag.REVERSE)
        key = (plain, count, backwards, head.center_sample, head.discard_pre, head.discard_post)
        if key not in self.stated:
            if len(self.stated) >= _MOST_SWEEPS:
                self.stated.clear()
            if self.trapezoid and not plain:
                counted = count - head.discard_pre - head.discard_post
                spare = (head.discard_pre, head.discard_post) if counted == self.trapezoid.samples > 0 else (0, 0)
                places = self.trapezoid.places(count - sum(spare), head.sample_time_us) * (-1 if backwards else 1)
                places = np.pad(places, spare)
            else:
                places = self._even(line, plain)
                if not (plain or self.space.trajectory_parameters):
                    self._note_lack_of_times()
            self.stated[key] = Sweep(self._discarding(places, line))
        return self.stated[key]

    def _note_lack_of_times(self) -> None:
        text = "The header of this EPI gives no ramp times, so its samples are taken as evenly spaced."
        if dialect_of(self.scan.header) is siemens.DIALECT:
            self.scan.journal.warn(f"{text} If the ramps were sampled, the image is blurred and stretched.")
        else:
            self.scan.journal.repair(text)

    def _even(self, line: Acquisition, plain: bool) -> np.ndarray:
        count, journal = line.data.shape[1], Journal() if plain else self.scan.journal
        grid, centre = readout_grid(line, self.space, journal), extent(line, journal)[1]
        resolved = grid.uncropped_field_of_view
        if plain and dialect_of(self.scan.header) is siemens.DIALECT:
            resolved = siemens.READOUT_OVERSAMPLING * self.space.recon.field_of_view[2]
        if not line.head.flags & Flag.REVERSE:
            return (np.arange(count) - centre) * self.pixel / resolved
        # Converters disagree on the end from which the centre of a reversed echo counts, but it retraces a forward one.
        return (np.arange(count)[::-1] - self.centres.get(count, count - 1 - centre)) * self.pixel / resolved

    def _discarding(self, places: np.ndarray, line: Acquisition) -> np.ndarray:
        if not _FEWEST_SAMPLES <= len(places) <= _MOST_SAMPLES or self.width > _MOST_SAMPLES:
            raise InputError(
                f"An EPI readout has {len(places)} samples for {self.width} pixels, where one echo may have "
                f"{_FEWEST_SAMPLES} to {_MOST_SAMPLES}. Store each echo as a readout of its own."
            )
        samples = np.arange(len(places))
        kept = (samples >= line.head.discard_pre) & (samples < len(places) - line.head.discard_post)
        return np.where(kept, places, np.nan)
