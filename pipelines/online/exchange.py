"""The traffic of one connection: bounded queues in both directions, the peer's dialect, and an orderly end.

One thread receives, one sends, and the chain runs in a third. So receiving never waits for a solve until the inbox is
full, and a peer is told of a failure whatever the chain is doing.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gadgets.mrd import wire
from gadgets.mrd.compound import Bundle
from gadgets.mrd.messages import Acquisition, Image, Waveform
from gadgets.mrd.unneeded import IMAGE_ARRAY, Unneeded
from gadgets.mrd.wire_source import ProtocolError
from pipelines.online.bounds import Channel
from pipelines.online.failures import Cancelled, ScanError, describe
from pipelines.online.link import Link
from pipelines.online.logs import scan_id, start_thread
from pipelines.online.queries import answer
from pipelines.online.site import Site
from pipelines.online.spool import Spool
from recon_core.errors import InputError

log = logging.getLogger("sparsetron")


class Arrival(NamedTuple):
    """A message, or the `ScanError` that took its place, and when it came on the monotonic clock."""

    message: object
    time: float


class Exchange:
    """A connection as the chain's thread sees it: `receive`, `send` and `finish`.

    Attributes:
        peer: "gadgetron" or "client", which decides what may be sent.
        opened: A header has arrived, so this connection is a scan.
        buffered: Readouts have come in buckets or ReconData.
        failure: The first reason why the scan ended early.
    """

    def __init__(self, connection: socket.socket, site: Site) -> None:
        self.site = site
        self.peer = "client"
        self.opened = self.buffered = self.finished = False
        self.failure: ScanError | None = None
        self.spool: Spool | None = None
        self.readouts = self.images = 0
        self.inbox: Channel[Arrival] = Channel(site.queue_bytes)
        self._outbox: Channel[tuple[bytes, float | None]] = Channel(site.queue_bytes)
        self._link = Link(connection, site.timeout)
        self._config: object = None
        self._skipped: set[str] = set()
        self._in_step = True
        self._hurried = self._spoke = False
        self._lock = threading.Lock()
        self._receiver = threading.Thread()

    @property
    def receiving(self) -> bool:
        """Whether more may yet arrive."""
        return self._receiver.is_alive()

    def start(self, received: Sequence[object] = ()) -> None:
        """Begin to receive. `received` are the messages that someone else has already taken from the socket."""
        self._receiver = start_thread("receive", lambda: self._receive_all(received))

    def receive(self, timeout: float | None = None) -> Arrival | None:
        """The next message, or None after `timeout` seconds. Raises what went wrong at that point of the stream."""
        arrival = self.inbox.get(timeout)
        if arrival and isinstance(arrival.message, ScanError):
            raise describe(arrival.message)
        return arrival

    def send(self, message: object, since: float | None = None) -> None:
        """Queue a message. An image gives `since`, the arrival of its last readout."""
        if self.peer == "gadgetron" and isinstance(message, Image):
            message = _for_gadgetron(message)
        data = wire.encode(message)
        self._outbox.put((data, since), len(data))

    def tell(self, level: int, text: str) -> None:
        """Send a log line, if the peer takes them."""
        if self.peer == "client":
            self.send(_log_line(level, text))

    def finish(self, failure: ScanError | None = None) -> None:
        """End the scan. What is already queued is still sent. Any thread may call this, and the first call counts."""
        with self._lock:
            if not self.finished:
                self.finished, self.failure = True, failure
        self.inbox.close(discard=True)
        self._outbox.close(discard=False)

    def abort(self, failure: ScanError | None) -> None:
        """Finish, and wait for the peer no longer than it takes to tell it why."""
        self._hurried = True
        self._link.timeout = min(self._link.timeout, 2.0)
        self.finish(failure)

    def transmit(self, on_quiet: Callable[[], None]) -> None:
        """Send until the scan is over, ending with the reason if it failed. Calls `on_quiet` when nothing is due."""
        try:
            self._send_queued(on_quiet)
            if self.failure:
                self._report(self.failure)
            self._await_raw_data()
            if self.spool and self.spool.failure:
                self._report(self.spool.failure)
        except ScanError as error:
            self.finish()
            self.failure = self.failure or describe(error)
            self._outbox.close(discard=True)
            self._link.interrupt()

    def close(self) -> None:
        """Send the close, read up to the peer's, and release the socket."""
        try:
            self._link.write(wire.encode(wire.Close()))
            self._link.end_writing()
            closed = time.monotonic()
            while self._receiver.is_alive() and time.monotonic() - closed < self._link.timeout:
                self._receiver.join(0.1)
        except ScanError:
            pass  # The peer has gone, and everything but the close has been sent or reported.
        if self._receiver.is_alive():
            self._link.interrupt()
            self._receiver.join(self.site.timeout)
        self._link.close()

    def _send_queued(self, on_quiet: Callable[[], None]) -> None:
        while True:
            try:
                item = self._outbox.get(min(1.0, self.site.idle_timeout / 4))
            except Cancelled:
                return
            if item is None:
                on_quiet()
                continue
            self._link.write(item[0])
            if item[1] is not None:
                self.images += 1
                self.site.monitor.image_sent(time.monotonic() - item[1])
            del item

    def _report(self, failure: ScanError) -> None:
        text = str(failure)[:4000]
        message = wire.Failure(f"Sparsetron: {text}") if self.peer == "gadgetron" else _log_line(logging.ERROR, text)
        self._link.write(wire.encode(message))

    def _await_raw_data(self) -> None:
        """Our close makes a peer hang up, so a failed scan that is being saved is first received to its end."""
        header_due = time.monotonic() + self.site.timeout
        while self.site.save_raw and self._in_step and not self._hurried and self._receiver.is_alive():
            if self.spool.failure if self.spool else time.monotonic() > header_due:
                return
            self._receiver.join(0.1)

    def _receive_all(self, received: Sequence[object]) -> None:
        try:
            for message in received:
                self._accept(message)
            while True:
                if not self._link.await_message() and not self._spoke:
                    self._accept(wire.Close())  # A probe of the port is no failure.
                    break
                message = wire.read_message(self._link, self.site.message_bytes)
                self._accept(message)
                if isinstance(message, wire.Close):
                    break
                del message  # It may be a whole volume.
        except Exception as error:
            self._in_step = False
            self._reception_failed(error)
        finally:
            if self.spool:
                self.spool.close()

    def _reception_failed(self, error: Exception) -> None:
        failure = describe(error)
        if not isinstance(error, ScanError | InputError | MemoryError):
            log.error("Receiving failed.", exc_info=error)
        if failure.kind == "disconnect" and isinstance(error, ScanError):
            self.finish(failure)  # Reset: nobody is left to send images to.
            return
        self.inbox.put(Arrival(failure, time.monotonic()))  # In its turn, after the slices that came whole.
        if failure.kind != "timeout":
            self._link.drain()

    def _accept(self, message: object, arrived: float | None = None) -> None:
        arrived = arrived or time.monotonic()
        self._spoke = True
        match message:
            case Acquisition():
                self.readouts += 1
                self.site.monitor.readout_received()
            case Bundle():
                self.buffered = True
                for part in message.messages:
                    self._accept(part, arrived)
                return
            case wire.Query(tag, text):
                self.send(wire.Response(tag, answer(text, self.site.memory.limit)))
                return
            case Unneeded() | wire.Response() | wire.Dependency():
                self._skip(message.kind if isinstance(message, Unneeded) else type(message).__name__)
                return
            case wire.Close() if IMAGE_ARRAY in self._skipped and not self.readouts:
                reason = "The scan held image arrays (message id 1024) and no readouts, buckets or ReconData."
                message = describe(ProtocolError(f"{reason} Put Sparsetron before the gadget that makes images."))
            case wire.ConfigName() | wire.ConfigText():
                self._config = message
            case wire.HeaderText() if not self.opened:
                self._open(message)
        self.inbox.put(Arrival(message, arrived), _size(message))

    def _skip(self, kind: str) -> None:
        if kind not in self._skipped:
            self._skipped.add(kind)
            log.warning("%s messages are of no use to Sparsetron and are passed over.", kind)

    def _open(self, header: wire.HeaderText) -> None:
        self.opened = True
        self._link.pause = self.site.idle_timeout
        if self.site.save_raw:
            self.spool = Spool(self.site.save_raw, scan_id.get())
            opening = [message for message in (self._config, header) if message]
            self.spool.write(b"".join([*map(wire.encode, opening), self._link.unread]))
            self._link.tap = self.spool.write


def _log_line(level: int, text: str) -> wire.Text:
    # The padded level word is FIRE's convention, and Gadgetron's client adds no newline of its own.
    return wire.Text(f"{logging.getLevelName(level):<8} {text}\n")


def _for_gadgetron(image: Image) -> Image:
    """Gadgetron has no reader for signed integer pixels."""
    if image.data.dtype.kind != "i":
        return image
    fits = image.data.dtype == np.int16 and image.data.min(initial=0) >= 0
    return replace(image, data=image.data.astype(np.uint16 if fits else np.float32))


def _size(message: object) -> int:
    match message:
        case Acquisition():
            return message.data.nbytes + (0 if message.trajectory is None else message.trajectory.nbytes)
        case Image(data=data, attributes=attributes):
            return data.nbytes + len(str(attributes))
        case Waveform(data=data):
            return data.nbytes
    return len(str(message))
