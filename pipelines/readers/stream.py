"""Reads an MRD stream: a file, a pipe, or a spool that `serve --save-raw` wrote."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Acquisition, Waveform
from gadgets.mrd.wire import ConfigText, HeaderText, read_messages
from gadgets.mrd.wire_source import ProtocolError
from pipelines.readers.source import Source
from recon_core import InputError

_SPOOL = "sparsetron-spool "
_SPOOL_FORMAT = "1"


def open_stream(file: Any, warn: Callable[[str], None]) -> Source:
    """Read up to the header. A config in the stream is passed over: settings come from whoever replays it."""
    messages = read_messages(file)
    spool = False
    for message in messages:
        if isinstance(message, ConfigText) and message.text.startswith(_SPOOL):
            spool = True
            if (version := message.text.removeprefix(_SPOOL)) != _SPOOL_FORMAT:
                raise InputError(f"It is a spool of version {version!r:.20}; this Sparsetron reads {_SPOOL_FORMAT}.")
        elif isinstance(message, HeaderText):
            kind = "MRD spool" if spool else "MRD stream"
            return Source(kind, parse_header(message.xml), partial(_data, messages, message, warn if spool else None))
        elif isinstance(message, Acquisition):
            break
    raise InputError("The stream has no XML header before its data.")


def _data(
    messages: Iterator[object], header: HeaderText, warn_of_cut: Callable[[str], None] | None
) -> Iterator[object]:
    """A spool ends wherever its server or its client died, and is the only copy. Any other cut is a damaged file."""
    readouts = 0
    try:
        for message in messages:
            # A client that repeats its header before the data is refused online, but its spool is one whole scan.
            if isinstance(message, HeaderText) and (readouts or message != header):
                raise ProtocolError("The stream has a second header. Keep each scan in a file of its own.")
            if isinstance(message, Acquisition | Waveform):
                readouts += isinstance(message, Acquisition)
                yield message
    except ProtocolError as error:
        if warn_of_cut is None:
            raise
        warn_of_cut(f"The spool breaks off after {readouts} readouts, which were all used. {error}")
