"""Keeps the centre of a gradient-echo reference. It has no ghost, so it shows where an EPI image must lie."""

from collections import defaultdict

import numpy as np

from gadgets.mrd.messages import Acquisition, Flag, Purpose
from gadgets.mrd.purposes import purpose_of
from gadgets.scan import Scan
from gadgets.scan.messages import DENSE_LINES
from gadgets.stages.echo_trains.readout import Readouts

_MOST_BYTES = 64 << 20


class GradientEchoes:
    def __init__(self, scan: Scan) -> None:
        self.scan, self.room = scan, _MOST_BYTES
        self.lines: dict[int, dict[int, Acquisition]] = defaultdict(dict)  # By slice and line.

    def keep(self, line: Acquisition) -> None:
        plain = purpose_of(line) is Purpose.CALIBRATION and not line.head.flags & Flag.REVERSE
        if plain and not line.head.kspace_encode_step_2 and self.room > 0:
            self.lines[line.head.slice].setdefault(line.head.kspace_encode_step_1, line)
            self.room -= line.data.nbytes

    def profiles(self, slice_: int, x: np.ndarray, coils: int) -> np.ndarray | None:
        """(line, coil, x) of its lines in order, if they form a block. `x` runs from -1 to 1."""
        kept = self.lines.get(slice_, {})
        lines = [Acquisition(kept[number].head, kept[number].data) for number in sorted(kept)]
        if len(lines) < DENSE_LINES or max(kept) - min(kept) >= len(lines) or len(lines[0].data) != coils:
            return None
        readouts = Readouts(self.scan.header.encodings[lines[0].head.encoding_space_ref], self.scan)
        profiles = readouts.profiles(lines, readouts.sweeps(lines, plain=True), 0, 0)
        return profiles[..., np.rint(x * readouts.width / 2 + readouts.width // 2).astype(int) % readouts.width]
