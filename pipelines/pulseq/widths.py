"""What the file's definitions, its pulses and the scan's header say about the size of the image."""

from dataclasses import dataclass

import numpy as np

from gadgets.mrd.header import Header
from pipelines.pulseq.file import SequenceFile
from pipelines.pulseq.geometry import Readouts
from pipelines.pulseq.playback import Playback

_BORE = 0.5  # Metres.
_WIDEST = 2.0  # Metres. Before version 1.4 the field of view was often defined in millimetres.


@dataclass(frozen=True)
class Widths:
    """In metres, along (read, phase, slice).

    Attributes:
        defined: By the file, or 0.
        protocol: The header's, which is whatever the operator left on the screen.
        thickness: Of a slice or slab, as the image is to state it.
        excited: How deep the signal may reach, by the pulse alone.
        oversampling: Of the readout as the file defines it, or 1.
    """

    defined: np.ndarray
    protocol: np.ndarray
    thickness: float
    excited: float
    oversampling: float

    def wanted(self, axis: int, resolved: float) -> float:
        """The part to keep of the `resolved` metres that the steps along an axis tell apart."""
        if self.defined[axis]:
            # Far less than that is no oversampling of a phase axis, but one partition, say.
            is_part = resolved / 2.1 * bool(axis) < self.defined[axis] < resolved / 1.01
            return float(self.defined[axis]) if is_part else resolved
        if axis == 0 and self.oversampling > 1:
            return resolved / self.oversampling
        return resolved / 2 if axis == 0 and abs(resolved / self.protocol[0] - 2) < 0.01 else resolved


def measure(file: SequenceFile, header: Header, playback: Playback, readouts: Readouts, axes: np.ndarray) -> Widths:
    defined = np.array([*file.numbers("FOV")[:3], 0, 0, 0][:3], float)
    defined /= 1000 if defined.max() > _WIDEST else 1
    defined[(defined > _WIDEST) | (defined < 1e-5)] = 0
    # The definition runs along the sequence's own axes. Where a slice does not, it can only mean the slice's.
    along = np.abs(axes[0]).argmax(axis=1)
    upright = np.abs(axes[0]).max(axis=1).min() > 0.999 and len(axes) == 1
    if upright and not (along[2] != 2 and 0 < defined[2] < defined[along[2]] / 4):
        defined = defined[along]
    protocol = np.array(header.encodings[0].recon.field_of_view[::-1]) / 1000

    source = playback.source[readouts.index[0]]
    gradient = abs(playback.selection[source] @ axes[0, 2])
    reach = min(playback.pulses.width[source] / gradient, _BORE) if gradient > 1 else 0.0
    excited = reach if playback.steady[source] else 0.0
    stated = file.numbers("SliceThickness")[:1]
    if not excited or abs(defined[2] / excited - 1) < 0.2:  # With several slices it may be the depth of them all.
        stated.append(defined[2])
    thickness = next((each for each in (*stated, round(excited, 4), protocol[2]) if 1e-5 < each <= _WIDEST), 0.1)
    oversampling = max([1.0, *file.numbers("ReadoutOversamplingFactor")[:1]])
    return Widths(defined, protocol, float(thickness), float(reach or _BORE), oversampling)
