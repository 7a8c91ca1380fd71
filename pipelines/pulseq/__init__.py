"""Gives the readouts of a Pulseq scan their places, from the sequence file that was run. See docs/pulseq.md."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from gadgets.mrd.header import Header
from gadgets.scan.journal import Journal
from pipelines.pulseq.signature import find_sequence

__all__ = ["find_sequence", "with_sequence"]


def with_sequence(
    header: Header, messages: Iterable[object], path: Path, journal: Journal
) -> tuple[Header, Iterator[object]]:
    """The header and the messages of a scan as the sequence file at `path` describes them.

    No message is taken before the first is asked for. A scan that turns out not to fit raises `InputError` then.
    """
    from pipelines.pulseq.sequence import Sequence

    sequence = Sequence(path, header)
    return sequence.header, sequence.applied(messages, journal)
