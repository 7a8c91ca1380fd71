"""An MRD client: sends a scan in one thread while its images are received in another."""

import json
import socket
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from gadgets.mrd import wire
from gadgets.mrd.messages import Acquisition, Image
from gadgets.mrd.wire_source import TruncatedError
from pipelines.online.failures import ScanError
from pipelines.online.link import Link
from pipelines.online.logs import start_thread
from pipelines.online.spool import IMAGES_UNHARMED
from recon_core.errors import InputError

_CONNECT_SECONDS = 10.0
_LONGEST_PAUSE_SECONDS = 60.0


def opening(config: str, header_xml: str, parameters: Mapping[str, Any]) -> list[object]:
    """The messages before the data: a config by name or as XML text, the header, and settings as FIRE's JSON."""
    if header_xml.startswith("<?xml"):  # It may declare another encoding than the one that we send.
        header_xml = '<?xml version="1.0" encoding="UTF-8"?>' + header_xml.partition("?>")[2]
    first = wire.ConfigText(config) if config.lstrip().startswith("<") else wire.ConfigName(config)
    settings = [wire.Text(json.dumps({"version": "1.1.0", "parameters": dict(parameters)}))] if parameters else []
    return [first, wire.HeaderText(header_xml.encode()), *settings]


def paced(messages: Iterable[object], tick_seconds: float) -> Iterator[object]:
    """Hold each readout until its time stamp is due. A stamp that jumps back, as at midnight, costs no wait."""
    due, previous = time.monotonic(), None
    for message in messages:
        if isinstance(message, Acquisition):
            stamp = message.head.acquisition_time_stamp
            if previous:  # A stamp of zero was never set.
                due += min(max(stamp - previous, 0) * tick_seconds, _LONGEST_PAUSE_SECONDS)
            else:
                due = time.monotonic()
            previous = stamp
            time.sleep(max(0.0, due - time.monotonic()))
        yield message


def exchange_scan(
    host: str, port: int, messages: Iterable[object], timeout: float, on_text: Callable[[str], None]
) -> Generator[Image, None, None]:
    """Send `messages` and a close, and yield the images as they come.

    Raises `InputError` if the server reports an error, hangs up, or is silent for `timeout` seconds while nothing is
    being sent. Its other log lines, and a fault that spared the images, go to `on_text`.
    """
    try:
        link = Link(socket.create_connection((host, port), min(timeout, _CONNECT_SECONDS)), timeout)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot connect to {host}:{port}: {reason}. Is `sparsetron serve` running there?") from None
    sender = _Sender(link, messages)
    thread = start_thread("send", sender.run)
    try:
        yield from _receive_all(link, on_text)
        if not sender.complete:  # Its images may be only the first of the scan's.
            raise InputError(f"{host}:{port} closed the scan before it had all of it, and gave no reason.")
    except (InputError, ScanError) as error:
        raise sender.input_error or _explained(error, f"{host}:{port}", timeout) from None
    finally:
        link.interrupt()
        thread.join(1.0)
        link.close()


@dataclass
class _Sender:
    link: Link
    messages: Iterable[object]
    complete: bool = False
    input_error: Exception | None = None

    def run(self) -> None:
        try:
            for message in self.messages:
                self.link.write(wire.encode(message))
            self.complete = True
            self.link.write(wire.encode(wire.Close()))
        except ScanError:
            pass  # The receiving side learns why, and can say it better.
        except Exception as error:
            self.input_error = error
            self.link.interrupt()  # With no close, the server cannot take half a file for a whole scan.


def _receive_all(link: Link, on_text: Callable[[str], None]) -> Iterator[Image]:
    while True:
        link.await_message()
        match wire.read_message(link):
            case wire.Close():
                return
            case Image() as image:
                yield image
            case wire.Text(text) if not _is_error(text):
                on_text(text.strip())
            case wire.Text(text) | wire.Failure(text) if text.rstrip().endswith(IMAGES_UNHARMED):
                on_text(f"WARNING  The server reports: {text.removeprefix('ERROR').strip()}")
            case wire.Text(text) | wire.Failure(text):
                raise InputError(f"The server reports: {text.removeprefix('ERROR').strip()}")


def _is_error(text: str) -> bool:
    """FIRE starts a failure with its level; Gadgetron puts the place first."""
    return not text.startswith(("DEBUG", "INFO", "WARNING")) and ("ERROR" in text or text.startswith("CRITICAL"))


def _explained(error: Exception, server: str, timeout: float) -> Exception:
    if isinstance(error, ScanError) and error.kind == "timeout":
        return InputError(f"{server} has not answered for {timeout:g} s. Raise --timeout if it is only slow.")
    if isinstance(error, ScanError | TruncatedError):
        return InputError(f"{server} hung up before the scan was finished. Its log says why.")
    return error
