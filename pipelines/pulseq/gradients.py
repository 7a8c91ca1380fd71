"""The gradients of a sequence and their moments. Gradients are in Hz/m, times in s, and k-space in 1/m."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pipelines.pulseq.arrays import firsts, joint
from pipelines.pulseq.file import EXTENSION, GRADIENTS, MAX_DECODED_SAMPLES, SequenceFile, damaged, too_large


@dataclass(frozen=True)
class Waveform:
    """Straight lines between `values` at `times` from the start of the block, and zero outside them."""

    times: np.ndarray
    values: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.values, left=0, right=0)

    def area(self, times: np.ndarray) -> np.ndarray:
        """The integral up to each of `times`."""
        corners = np.append(0, np.cumsum(np.diff(self.times) * (self.values[1:] + self.values[:-1]) / 2))
        inside = np.clip(times, self.times[0], self.times[-1])
        before = np.searchsorted(self.times, inside, "right") - 1
        return corners[before] + (inside - self.times[before]) * (self.values[before] + self.at(inside)) / 2

    def totals(self) -> tuple[float, float, float]:
        """The area, the first moment and the end."""
        areas = np.diff(self.times) * (self.values[1:] + self.values[:-1]) / 2
        return areas.sum(), areas @ (self.times[1:] + self.times[:-1]) / 2, self.times[-1]


class Gradients:
    """`kind` is (block,), and is equal for blocks with the same gradients and rotation."""

    def __init__(self, file: SequenceFile) -> None:
        self._file = file
        self._waveform = lru_cache(maxsize=16)(self._decoded)
        used = np.unique(file.blocks[:, GRADIENTS]).tolist()
        waveforms = (self._waveform(number) for number in used)
        self._totals, sizes = zip(*((one.totals(), len(one.times)) for one in waveforms), strict=True)
        self._sizes = dict(zip(used, sizes, strict=True))
        self._rotations, self._rotation = _rotations(file)
        self.kind = joint(*file.blocks[:, GRADIENTS].T, self._rotation)

    def totals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The area and first moment (block, 3) of each block, and the time (block,) at which its gradients end."""
        examples = firsts(self.kind)
        numbers = self._file.blocks[examples, GRADIENTS]
        totals = np.array(self._totals)[np.searchsorted(list(self._sizes), numbers)]
        turned = self._rotations[self._rotation[examples]] @ totals[..., :2]
        return turned[self.kind, :, 0], turned[self.kind, :, 1], totals[..., 2].max(axis=1)[self.kind]

    def check_work(self, blocks: np.ndarray) -> None:
        """Before the gradients of each of these blocks are followed in turn."""
        numbers, counts = np.unique(self._file.blocks[blocks, GRADIENTS], return_counts=True)
        total = sum(
            count * self._sizes[number] for number, count in zip(numbers.tolist(), counts.tolist(), strict=True)
        )
        if total > MAX_DECODED_SAMPLES:
            raise too_large(total, "samples of gradients to follow", MAX_DECODED_SAMPLES)

    def area(self, block: int, times: np.ndarray) -> np.ndarray:
        """(time, 3), from the start of the block."""
        return self._turned(block, [waveform.area(times) for waveform in self._waveforms(block)])

    def at(self, block: int, times: np.ndarray) -> np.ndarray:
        return self._turned(block, [waveform.at(times) for waveform in self._waveforms(block)])

    def _turned(self, block: int, axes: list[np.ndarray]) -> np.ndarray:
        return (self._rotations[self._rotation[block]] @ np.stack(axes)).T

    def _waveforms(self, block: int) -> list[Waveform]:
        return [self._waveform(number) for number in self._file.blocks[block, GRADIENTS].tolist()]

    def _decoded(self, number: int) -> Waveform:
        if not number:
            return Waveform(np.zeros(2), np.zeros(2))
        event = self._file.event(1, number)
        if event.type == "trap":
            times = np.cumsum([0, event.rise_time, event.flat_time, event.fall_time])
            values = np.array([0, event.amplitude, event.amplitude, 0])
        elif not len(event.tt):
            raise damaged(f"gradient {number} has no samples")
        elif event.time_id > 0:
            times, values = event.tt, event.waveform
        else:
            # Samples lie in the middle of their steps. On the plain raster the scanner holds each for its whole step.
            times = np.concatenate([[0], event.tt, [event.tt[-1] + event.tt[0]]])
            ends = (event.first, event.last) if event.time_id else event.waveform[[0, -1]]
            values = np.concatenate([[ends[0]], event.waveform, [ends[1]]])
        times = times + event.delay
        if not (np.abs(values).max() < 1e12 and np.abs(times).max() < 1e6 and np.diff(times, prepend=0).min() >= 0):
            raise damaged(f"gradient {number} has impossible times or strengths")
        return Waveform(times, values) if len(times) > 1 else self._decoded(0)


def _rotations(file: SequenceFile) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of the rotation extension, of which the first is none, and each block's index into them."""
    from scipy.spatial.transform import Rotation

    numbers = sorted(file.extensions)
    quaternions, indices = {(0.0, 0.0, 0.0, 1.0): 0}, np.zeros(len(numbers), np.int32)
    try:
        for index, number in enumerate(numbers):
            for real, x, y, z in (map(float, row) for name, row in file.extensions[number] if name == "ROTATIONS"):
                if not 0.9 < np.hypot(np.hypot(real, x), np.hypot(y, z)) < 1.1:
                    raise ValueError
                indices[index] = quaternions.setdefault((x, y, z, real), len(quaternions))
    except ValueError:
        raise damaged("a rotation is no unit quaternion") from None
    matrices = Rotation.from_quat(list(quaternions)).as_matrix()
    return matrices, indices[np.searchsorted(numbers, file.blocks[:, EXTENSION])]
