"""One connection from its config to its close: its threads, and the account of how it ended."""

import logging
import socket
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from contextvars import copy_context

from gadgets.mrd import wire
from gadgets.scan import Scan
from pipelines.online.exchange import Exchange
from pipelines.online.failures import Cancelled, ScanError, describe
from pipelines.online.live_scan import LiveScan
from pipelines.online.logs import scan_id, start_thread
from pipelines.online.noise_store import summary
from pipelines.online.opening import Opening, read_opening
from pipelines.online.site import Site

log = logging.getLogger("sparsetron")


class Session:
    """Serves one connection.

    Args:
        received: Messages that were already taken from the socket.
        refusal: Turn the peer away with this, as soon as its dialect is known.
        prepare: Called at the first imaging readout of the whole chain, if the rest of the scan is still to come.

    Attributes:
        over: The scan has been accounted for, and only the goodbye is left.
    """

    def __init__(
        self,
        connection: socket.socket,
        site: Site,
        *,
        received: Sequence[object] = (),
        refusal: ScanError | None = None,
        prepare: Callable[[Scan], None] | None = None,
    ) -> None:
        self.exchange = Exchange(connection, site)
        self.refusal = refusal
        self.over = False
        self._site, self._received = site, received
        self._live = LiveScan(self.exchange, prepare)
        self._started = time.monotonic()

    def run(self) -> None:
        """Returns when the socket is closed. Failures go to the peer and the log, and are not raised."""
        copy_context().run(self._run)

    def _run(self) -> None:
        scan_id.set(uuid.uuid4().hex[:12])
        worker = self._start()
        try:
            self.exchange.transmit(on_quiet=self._live.watch)
            self._account()
        finally:
            self.over = True
            self.exchange.finish()
            self.exchange.close()
        if worker:
            worker.join(2.0)  # A chain that is stuck cannot be stopped, and is left behind.

    def _start(self) -> threading.Thread | None:
        try:
            self.exchange.start(self._received)
            return start_thread("chain", self._work)
        except RuntimeError:  # A container's limit on threads.
            self.exchange.abort(ScanError("busy", "The server cannot start another thread. Send the scan again later."))
            return None

    def _work(self) -> None:
        failure = None
        try:
            opening = read_opening(self.exchange, self.refusal)
            if isinstance(opening, Opening):
                self._live.run(opening)
            elif opening is not None:
                self.exchange.send(wire.Dependency(summary(self._site.noise.load(opening))))
        except Cancelled:
            pass
        except BaseException as error:  # Even a gadget that calls sys.exit must not end a scan in silence.
            failure = describe(error)
            if failure.kind == "internal":
                log.error("The chain raised an exception.", exc_info=error)
        self.exchange.finish(failure)

    def _account(self) -> None:
        exchange, failure, monitor = self.exchange, self.exchange.failure, self._site.monitor
        if not failure and not exchange.opened:
            return  # A query, or a probe of the port.
        if exchange.spool:
            self._site.spool_health.last = exchange.spool
            if fault := exchange.spool.failure:  # The images do not depend on it, so neither does the outcome.
                monitor.failed(fault.kind)
                log.error("%s", fault, extra={"fields": {"kind": fault.kind}})
        seconds = round(time.monotonic() - self._started, 3)
        outcome = "failed" if failure else "ok" if self._live.coils or exchange.images else "no_images"
        fields = {"outcome": outcome, "readouts": exchange.readouts, "images": exchange.images, "seconds": seconds}
        monitor.scan_ended(outcome, self._live.journal)
        if failure:
            monitor.failed(failure.kind)
            log.error("Scan failed: %s", failure, extra={"fields": fields | {"kind": failure.kind}})
        else:
            text = "Scan finished: %(readouts)d readouts, %(images)d images, %(seconds).1f s."
            log.info(text, fields, extra={"fields": fields})
