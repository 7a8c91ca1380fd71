"""Log lines that carry the ID of their scan, as text or as JSON."""

import json
import logging
import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from datetime import datetime, timezone

scan_id: ContextVar[str] = ContextVar("scan_id", default="")


class _Formatter(logging.Formatter):
    """One line for each record, whatever a peer has put into its text. `extra={"fields": {...}}` adds JSON keys."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, timezone.utc).isoformat(timespec="milliseconds")
        message, scan = record.getMessage(), scan_id.get()
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self.as_json:
            entry = {"time": time, "level": record.levelname, "scan": scan or None, "message": message}
            return json.dumps(entry | getattr(record, "fields", {}) | ({"traceback": trace} if trace else {}))
        message = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in message)
        return f"{time} {record.levelname:<7} {f'[{scan}] ' if scan else ''}{message}\n{trace}".rstrip()


def configure_logging(as_json: bool) -> None:
    """Send all logs to standard error: standard output belongs to Gadgetron, which may be piping images through it."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("sparsetron").setLevel(logging.INFO)
    logging.captureWarnings(True)


def start_thread(name: str, function: Callable[[], None]) -> threading.Thread:
    """Run `function` in a thread that logs under the current scan's ID and cannot keep the process alive."""
    thread = threading.Thread(target=copy_context().run, args=(function,), name=f"sparsetron-{name}", daemon=True)
    thread.start()
    return thread
