"""Health, readiness and Prometheus metrics, over HTTP on a port of their own."""

import socketserver
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector
from prometheus_client.exposition import choose_encoder

from gadgets.scan.journal import Journal
from pipelines.chain import STAGES
from pipelines.online.failures import KINDS
from pipelines.online.logs import start_thread
from pipelines.online.server import Network, Server, is_allowed, listen
from pipelines.online.site import Monitor
from recon_core import __version__

_LATENCY_BUCKETS = (0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 180, 600)


class Metrics(Monitor):
    """Every label comes from a fixed list, so no text of a peer's can reach a metric."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self._where: dict[str, Any] = {"namespace": "sparsetron", "registry": self.registry}
        ProcessCollector(registry=self.registry)
        Info("build", "The version that is running", **self._where).info({"version": __version__})
        self._scans = self._labelled("scans", "Scans that ended", "outcome", ("ok", "no_images", "failed"))
        self._failures = self._labelled("failures", "Scans and connections that failed", "kind", KINDS)
        self._seconds = self._labelled(
            "stage_seconds", "Time in each stage of ended scans", "stage", [*STAGES, "other"]
        )
        self._degraded = self._labelled(
            "degraded_images", "Images marked as such", "reason", ("deadline", "fallback", "suspect")
        )
        self._readouts = Counter("readouts", "Readouts received", **self._where)
        self._images = Counter("images", "Images sent", **self._where)
        self._latency = Histogram(
            "image_latency_seconds", "From a slice's last readout to its image", buckets=_LATENCY_BUCKETS, **self._where
        )

    def watch(self, server: Server) -> None:
        """Add the gauges, which are read from `server` at each scrape."""

        def inboxes() -> list:
            return [session.exchange.inbox for session in server.sessions]

        gauges = {
            "ready": ("1 while new scans are taken", lambda: server.ready),
            "storage_fault": ("1 while raw data cannot be saved", lambda: bool(server.site.storage_fault)),
            "connections": ("Open connections", lambda: len(server.sessions)),
            "queue_depth": ("Messages received that no chain has taken yet", lambda: sum(map(len, inboxes()))),
            "queue_bytes": ("The size of those messages", lambda: sum(inbox.held for inbox in inboxes())),
            "memory_reserved_bytes": ("Predicted need of the running scans", lambda: server.site.memory.reserved),
            "memory_limit_bytes": ("What they may need together", lambda: server.site.memory.limit),
        }
        for name, (description, value) in gauges.items():
            Gauge(name, description, **self._where).set_function(value)

    def readout_received(self) -> None:
        self._readouts.inc()

    def image_sent(self, latency: float) -> None:
        self._images.inc()
        self._latency.observe(latency)

    def image_degraded(self, reason: str) -> None:
        self._degraded.labels(reason).inc()

    def scan_ended(self, outcome: str, journal: Journal) -> None:
        self._scans.labels(outcome).inc()
        for stage, seconds in dict(journal.seconds).items():
            self._seconds.labels(stage if stage in STAGES else "other").inc(max(seconds, 0.0))

    def failed(self, kind: str) -> None:
        self._failures.labels(kind).inc()

    def _labelled(self, name: str, description: str, label: str, values: Sequence[str]) -> Counter:
        """A counter whose series all start at zero, so that `increase` sees their first step."""
        counter = Counter(name, description, [label], **self._where)
        for value in values:
            counter.labels(value)
        return counter


@contextmanager
def monitoring_port(server: Server, metrics: Metrics, host: str, port: int, allow: Sequence[Network]) -> Iterator[int]:
    """Answer /healthz, /readyz and /metrics while the block runs. Gives the port."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            status, kind, body = _page(self.path.partition("?")[0], self.headers.get("Accept", ""), server, metrics)
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)

        do_HEAD = do_GET

        def log_message(self, *_: Any) -> None:
            pass

    class Listener(socketserver.ThreadingTCPServer):
        daemon_threads = True

        def verify_request(self, _: Any, address: Any) -> bool:
            # Loopback stays open for a container's own health check.
            return is_allowed(address[0], allow) or address[0] in ("127.0.0.1", "::1", "::ffff:127.0.0.1")

        def handle_error(self, *_: Any) -> None:
            pass  # A scraper that hung up.

    with Listener((host, port), Handler, bind_and_activate=False) as http:
        http.socket.close()
        http.socket = listen(host, port)
        start_thread("monitoring", lambda: http.serve_forever(0.1))
        try:
            yield http.socket.getsockname()[1]
        finally:
            http.shutdown()


def _page(path: str, accept: str, server: Server, metrics: Metrics) -> tuple[int, str, bytes]:
    if path == "/metrics":
        encode, kind = choose_encoder(accept)
        return 200, kind, encode(metrics.registry)
    if path == "/healthz":
        return 200, "text/plain", b"ok\n"
    if path == "/readyz":
        if not server.ready:
            return 503, "text/plain", b"not ready\n"
        if fault := server.site.storage_fault:
            return 503, "text/plain", f"raw data cannot be saved: {fault}\n".encode()
        return 200, "text/plain", b"ready\n"
    return 404, "text/plain", b"Ask for /healthz, /readyz or /metrics.\n"
