"""The readout gradient of an EPI, as the header's `ConventionalEPI` description gives it. Times are in µs."""

from dataclasses import dataclass

import numpy as np

from gadgets.mrd.header import EncodingSpace
from recon_core import InputError

_NAMES = ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime", "dwellTime", "numSamples")
_RESAMPLED = 0.75
_ROUNDING = 2.0  # Converters write the times as whole numbers.


@dataclass(frozen=True)
class Trapezoid:
    """Sampling begins `delay` after the gradient. The last three are 0 if they are not stated."""

    up: float
    flat: float
    down: float
    delay: float
    dwell: float
    samples: float

    @classmethod
    def described_in(cls, space: EncodingSpace) -> "Trapezoid | None":
        """None if there are no ramps."""
        values = [space.trajectory_parameters.get(name, 0.0) for name in _NAMES]
        for name, value in zip(_NAMES, values, strict=True):
            if not (isinstance(value, float) and 0 <= value < 1e6):
                raise InputError(f"In the header's trajectoryDescription, {name} = {str(value)[:40]!r} is not a time.")
        up, flat, down, delay, dwell, samples = map(float, values)
        return cls(up, flat, down or up, delay, dwell, samples) if up else None

    @property
    def duration(self) -> float:
        return self.up + self.flat + self.down

    def places(self, count: int, sample_time: float) -> np.ndarray:
        """Of the `count` samples of a forward echo. Together they span the encoded matrix, as in Gadgetron."""
        if count < _RESAMPLED * self.samples:
            raise InputError(
                f"The EPI readouts have {count} samples where the header describes {self.samples:g}, so they were "
                "resampled and their ramps can no longer be undone. Send the raw readouts: in Gadgetron, put "
                "Sparsetron before RemoveROOversamplingGadget and the EPI gadgets."
            )
        sampling = self.dwell * (self.samples or count) or sample_time * count or self.duration - 2 * self.delay
        delay = self.delay or (self.duration - sampling) / 2
        if not (sampling > 0 and delay >= -_ROUNDING and delay + sampling <= self.duration + 2 * _ROUNDING):
            raise InputError(
                f"By the header's trajectoryDescription, sampling begins after {self.delay:g} µs and takes "
                f"{sampling:g} µs, which does not fit a gradient of {self.duration:g} µs. Correct its times."
            )
        areas = self._area(delay + sampling * np.array([0, *(np.arange(count) + 0.5) / count, 1]))
        return (areas[1:-1] - self._area(np.array(self.duration)) / 2) / (areas[-1] - areas[0])

    def _area(self, times: np.ndarray) -> np.ndarray:
        rising, falling = np.clip(times, 0, self.up), np.clip(self.duration - times, 0, self.down)
        ramps = rising**2 / self.up + self.down - falling**2 / self.down
        return ramps / 2 + np.clip(times - self.up, 0, self.flat)
