"""What every gadget is given besides its messages."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from gadgets.journal import Journal
from gadgets.mrd.header import Header
from gadgets.settings import Settings


@dataclass(frozen=True)
class NoiseScan:
    """Receiver noise: `covariance` is complex (coil, coil), from `samples` samples of each coil."""

    covariance: np.ndarray
    dwell_time_us: float
    samples: int
    coil_names: tuple[str, ...] = ()


@dataclass
class Scan:
    """One run of a chain.

    Attributes:
        noise: A separate noise scan to whiten with, which wins over noise readouts in the stream.
        measured_noise: Set by the whitening gadget from the stream's own noise readouts, by the time it ends.
        executor: Where solves run, if not in this process.
        progress: Told the work done and the work expected, as fractions of images.
        observer: Shown every message that any stage sends on. The report draws on it.
    """

    header: Header
    settings: Settings = field(default_factory=Settings)
    journal: Journal = field(default_factory=Journal)
    noise: NoiseScan | None = None
    measured_noise: NoiseScan | None = None
    executor: Executor | None = None
    progress: Callable[[float, float], None] | None = None
    observer: Callable[[object], None] | None = None


Gadget = Callable[[Iterable[object], Scan], Iterator[object]]
