"""What every reader gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from gadgets.mrd.header import Header


@dataclass(frozen=True)
class Source:
    """An open scan.

    Attributes:
        format: The kind of file, in words.
        messages: Gives its readouts and waveforms in the order of the scan, without holding them all. Call it once.
    """

    format: str
    header: Header
    messages: Callable[[], Iterator[object]]
