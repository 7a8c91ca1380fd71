"""A sequence that the interpreter runs several times, for the measurements or averages of its protocol."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gadgets.dialects import dialect_of, pulseq
from gadgets.mrd.header import Header
from pipelines.pulseq.file import MAX_BLOCKS, SequenceFile, too_large
from pipelines.pulseq.labels import labels_at
from pipelines.pulseq.plan import Plan, make_plan

_COUNTERS = ("repetition", "average")


def plan_all_runs(file: SequenceFile, header: Header, warn: Callable[[str], None]) -> Plan:
    """The file is run again if the scanner's header has repeats, and the file has none of its own."""
    plan, space = make_plan(file, header, warn), header.encodings[0]
    runs = space.count("repetition") * space.count("average")
    own = any(plan.space.count(name) > 1 for name in _COUNTERS)
    if runs == 1 or own or dialect_of(header) is not pulseq.DIALECT:
        return plan
    count = len(file.blocks)
    if runs * count > MAX_BLOCKS:
        raise too_large(runs * count, f"blocks in the {runs} runs that the scan's header states", MAX_BLOCKS)
    # The label ONCE is 1 in blocks of the first run alone, and any other number in those of the last.
    once = labels_at(file, np.arange(count)).get("ONCE", np.zeros(count))
    first, middle, last = (np.flatnonzero(kept) for kept in (np.isin(once, (0, 1)), once == 0, once != 1))
    order = np.concatenate([first, np.tile(middle, runs - 2), last])
    whole = make_plan(replace(file, blocks=file.blocks[order], durations=file.durations[order]), header, warn)
    return replace(whole, playback=replace(whole.playback, timed=False), first_run=len(plan))
