"""Why a scan ended early, in the words that the peer is sent and the kinds that are counted."""

from gadgets.mrd.wire_source import ProtocolError, TruncatedError
from recon_core.errors import InputError, SolveError

KINDS = (
    "input",
    "protocol",
    "solve",
    "disconnect",
    "timeout",
    "memory",
    "storage",
    "busy",
    "denied",
    "shutdown",
    "internal",
)


class ScanError(Exception):
    """A failure with one of `KINDS`. Its text is for the person at the scanner."""

    def __init__(self, kind: str, text: str) -> None:
        super().__init__(text)
        self.kind = kind


class Cancelled(BaseException):
    """Unwinds the chain of a scan that is over. It is no `Exception`, so that no gadget takes it for a failed solve."""


def describe(error: BaseException) -> ScanError:
    """Any exception as a failure to report."""
    match error:
        case ScanError():
            return ScanError(error.kind, str(error))  # A copy, free of the traceback and the buffers it holds.
        case TruncatedError():
            return ScanError("disconnect", str(error))
        case ProtocolError():
            return ScanError("protocol", str(error))
        case InputError():
            return ScanError("input", str(error))
        case SolveError():
            return ScanError("solve", str(error))
        case MemoryError():
            return ScanError("memory", "The server ran out of memory.")
    return ScanError("internal", f"The reconstruction failed with {type(error).__name__}: {error}")
