"""The labels of a sequence, as each of its readouts finds them, and its triggers."""

import numpy as np

from pipelines.pulseq.arrays import latest
from pipelines.pulseq.file import EXTENSION, SequenceFile, damaged

COUNTERS = {"SLC": "slice", "ECO": "contrast", "PHS": "phase", "SET": "set", "REP": "repetition", "AVG": "average"}
_READ = (*COUNTERS, "LIN", "NAV", "NOISE", "REF", "IMA", "OFF", "ONCE")
_PHYSIOLOGICAL = "2"  # The other type of trigger is an output.


def labels_at(file: SequenceFile, blocks: np.ndarray) -> dict[str, np.ndarray]:
    """The value in each of `blocks` of each label that the file uses. Within a block, setting comes before adding."""
    numbers = sorted(file.extensions)
    changes: dict[str, np.ndarray] = {}  # (extension, [whether it sets, to what, what it adds])
    for index, number in enumerate(numbers):
        for kind, row in file.extensions[number]:
            if kind not in ("LABELSET", "LABELINC"):
                continue
            if len(row) != 2 or not (row[0].removeprefix("-").isdecimal() and len(row[0]) < 12):
                raise damaged("a label is not a whole number and a name")
            if row[1] in _READ:
                if row[1] not in changes:
                    changes[row[1]] = np.zeros((len(numbers), 3), np.int64)
                if kind == "LABELSET":
                    changes[row[1]][index, :2] = 1, int(row[0])
                else:
                    changes[row[1]][index, 2] += int(row[0])
    extension = np.searchsorted(numbers, file.blocks[:, EXTENSION])
    labels = {}
    for name, table in changes.items():
        sets, values, added = table[extension].T
        total, set_at = np.cumsum(added), np.flatnonzero(sets)
        bases = np.append((values - total + added)[set_at], 0)
        labels[name] = total[blocks] + bases[latest(set_at, blocks)]
    return labels


def trigger_blocks(file: SequenceFile) -> np.ndarray:
    """The blocks that wait for a heartbeat or a breath."""
    waiting = [
        number
        for number, chain in file.extensions.items()
        if any(kind == "TRIGGERS" and row[:1] == [_PHYSIOLOGICAL] for kind, row in chain)
    ]
    return np.flatnonzero(np.isin(file.blocks[:, EXTENSION], waiting))


def has_soft_delays(file: SequenceFile) -> bool:
    """Whether the operator could change the timing at the scanner."""
    return any(kind == "DELAYS" for chain in file.extensions.values() for kind, _ in chain)
