"""The MRD server: accepts connections, gives each a session, and stops without cutting a scan short."""

import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pipelines.online.failures import ScanError
from pipelines.online.heap import return_memory
from pipelines.online.logs import start_thread
from pipelines.online.session import Session
from pipelines.online.site import Site
from recon_core.errors import InputError

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_TICK = 0.2
_SPARE_CONNECTIONS = 64  # For peers that are being refused or are saying goodbye. More are dropped without a word.
_HEADER_GRACE_SECONDS = 2.0

log = logging.getLogger("sparsetron")


def parse_networks(texts: Iterable[str]) -> list[Network]:
    """The networks of an allow-list. Each text may hold several, separated by commas."""
    networks = []
    # An empty entry is an error: passing over it could leave the list empty, which allows everyone.
    for text in (entry for line in texts for entry in line.replace(",", " ").split() or [line]):
        try:
            networks.append(ipaddress.ip_network(text, strict=False))
        except ValueError:
            raise InputError(f"--allow {text!r}: write an address or a network, such as 192.168.2.0/24.") from None
    return networks


def is_allowed(host: str, networks: Sequence[Network]) -> bool:
    """Whether a peer's address is on the allow-list. An empty list allows all."""
    address = ipaddress.ip_address(host.partition("%")[0])
    address = getattr(address, "ipv4_mapped", None) or address
    return not networks or any(address in network for network in networks)


def listen(host: str, port: int) -> socket.socket:
    with _address(host, port) as (family, address):
        return socket.create_server(address, family=family, backlog=128, dualstack_ipv6=host == "::")


def check_address(host: str, port: int) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """Find out that we cannot listen before the kernels are compiled, without opening the port."""
    with _address(host, port) as (family, address), socket.socket(family) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(address)
        return ipaddress.ip_address(address[0].partition("%")[0])


@contextmanager
def _address(host: str, port: int) -> Iterator[tuple[socket.AddressFamily, Any]]:
    try:
        choices = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        yield family, address
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(f"Cannot listen on {host}:{port}: {reason}.") from None


class Server:
    """Serves scans from when `run` is called until `stop` is. `allow` lists the networks that may connect."""

    def __init__(self, site: Site, allow: Sequence[Network] = ()) -> None:
        self.site = site
        self._allow = allow
        self._sessions: dict[Session, threading.Thread] = {}
        self._listening = False
        self._stops = 0

    @property
    def sessions(self) -> list[Session]:
        """The sessions that take up one of the site's connections."""
        return [session for session in list(self._sessions) if not session.over and not session.refusal]

    @property
    def ready(self) -> bool:
        return self._listening and not self._stops

    def stop(self) -> None:
        """Take no more scans, and let running ones finish; a second call ends those too. Safe in a signal handler."""
        self._stops += 1

    def run(self, listener: socket.socket) -> None:
        with listener:
            listener.settimeout(_TICK)
            self._listening = True
            log.info("Listening on %s:%d.", *listener.getsockname()[:2])
            while not self._stops:
                self._accept(listener)
                self._reap()
        log.info("Stopping once %d open connections have finished.", len(self.sessions))
        self._wind_down()

    def _accept(self, listener: socket.socket) -> None:
        try:
            connection, (host, *_) = listener.accept()
        except TimeoutError:
            return
        except OSError as error:  # Out of descriptors, say. Running scans will free some.
            log.error("Cannot accept a connection: %s.", error.strerror)
            time.sleep(_TICK)
            return
        if not is_allowed(host, self._allow):
            self._drop(connection, "denied", f"{host} is not on the allow-list")
        elif len(self._sessions) >= self.site.max_connections + _SPARE_CONNECTIONS:
            self._drop(connection, "busy", "too many are open")
        else:
            self._start(connection)

    def _start(self, connection: socket.socket) -> None:
        site, refusal = self.site, None
        if len(self.sessions) >= site.max_connections:
            text = f"The server is at its limit of {site.max_connections} connections. Send the scan again later."
            site, refusal = replace(site, save_raw=None, timeout=min(site.timeout, 5.0)), ScanError("busy", text)
        try:
            session = Session(connection, site, refusal=refusal)
            self._sessions[session] = start_thread("session", session.run)
        except (RuntimeError, MemoryError, OSError) as error:
            self._drop(connection, "busy", str(error))

    def _drop(self, connection: socket.socket, kind: str, reason: str) -> None:
        self.site.monitor.failed(kind)
        log.warning("Dropped a connection: %s.", reason, extra={"fields": {"kind": kind}})
        connection.close()

    def _reap(self) -> None:
        ended = [session for session, thread in self._sessions.items() if not thread.is_alive()]
        scans = sum(session.exchange.opened for session in ended)
        while ended:
            del self._sessions[ended.pop()]
        if scans and not self._sessions:
            return_memory()

    def _wind_down(self) -> None:
        stopped = time.monotonic()
        failure = ScanError("shutdown", "The server is shutting down. Send the scan again later.")
        while self._sessions:
            for session in self._sessions:
                waiting = not session.exchange.opened and time.monotonic() - stopped > _HEADER_GRACE_SECONDS
                if waiting or self._stops > 1:
                    session.exchange.abort(failure)
            time.sleep(0.05)
            self._sessions = {session: thread for session, thread in self._sessions.items() if thread.is_alive()}
