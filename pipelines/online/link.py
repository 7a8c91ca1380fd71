"""A socket on which no read or write can wait for ever."""

import socket
import time
from collections.abc import Callable
from contextlib import suppress

from pipelines.online.failures import ScanError

_BUFFER_BYTES = 1 << 20  # Large, since every system call has to win the interpreter back from the chain's thread.
_TICK = 0.25
_SLOWEST_BYTES_PER_SECOND = 1000


class Link:
    """Buffered reads for one thread and whole writes for another.

    Attributes:
        timeout: Seconds that a message may stall, in either direction.
        pause: Seconds that both directions may be silent between messages.
        tap: Shown all bytes as they arrive.
    """

    def __init__(self, connection: socket.socket, timeout: float) -> None:
        self.timeout = self.pause = timeout
        self.tap: Callable[[memoryview], None] | None = None
        self._socket = connection
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._unread = self._buffer[:0]
        self._patience = timeout
        self._received_at = self._sent_at = time.monotonic()
        connection.settimeout(_TICK)
        with suppress(OSError):  # The peer may be gone already; the first read will say so.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    @property
    def unread(self) -> bytes:
        """What has arrived but has not been read."""
        return bytes(self._unread)

    def await_message(self) -> bool:
        """Wait for the first byte of the next message. False at the end of the stream."""
        started = time.monotonic()
        while not self._unread and self._fill() is None:
            if time.monotonic() - max(started, self._sent_at) > self.pause:
                raise ScanError("timeout", f"Nothing arrived for {self.pause:g} s, and the scan was not closed.")
        self._patience = self.timeout
        return bool(self._unread)

    def read(self, count: int) -> bytes:
        return self._next(count).tobytes()

    def readinto(self, target: memoryview) -> int:
        part = self._next(len(target))
        target[: len(part)] = part
        return len(part)

    def drain(self) -> None:
        """Read to the end of the stream, or until it falls silent."""
        with suppress(ScanError):
            while self._fill() != 0 and time.monotonic() - self._received_at < self.timeout:
                pass

    def write(self, data: bytes) -> None:
        """Send all of `data`. A peer that reads only after it has sent everything is waited for while it sends."""
        rest = memoryview(data)
        started = time.monotonic()
        while rest:
            try:
                rest = rest[self._socket.send(rest) :]
                self._sent_at = time.monotonic()
            except TimeoutError as error:
                if error.errno:
                    raise _lost(error) from None
                if time.monotonic() - max(started, self._sent_at, self._received_at) > self.timeout:
                    raise ScanError("timeout", f"The peer has read nothing for {self.timeout:g} s.") from None
            except OSError as error:
                raise _lost(error) from None

    def end_writing(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def interrupt(self) -> None:
        """End the reads and writes of other threads."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        # Closing with input unread would reset the connection, and could destroy an image still on its way.
        with suppress(OSError):
            self._socket.setblocking(False)
            self._socket.recv_into(self._buffer)
        self._socket.close()

    def _next(self, most: int) -> memoryview:
        """Up to `most` bytes of a message that has begun; none at the end of the stream."""
        while most and not self._unread:
            started = time.monotonic()
            count = self._fill()
            if count == 0:
                break
            # Bytes earn time, so a large message may take long but a trickle cannot hold the connection.
            earned = (count or 0) / _SLOWEST_BYTES_PER_SECOND
            self._patience = min(self.timeout, self._patience - (time.monotonic() - started) + earned)
            if self._patience < 0:
                raise ScanError("timeout", f"A message stalled part-way for {self.timeout:g} s.")
        part, self._unread = self._unread[:most], self._unread[most:]
        return part

    def _fill(self) -> int | None:
        """Replace the buffer's content. Gives the bytes received: 0 at the end, None if a tick passed without any."""
        try:
            count = self._socket.recv_into(self._buffer)
        except OSError as error:
            if isinstance(error, TimeoutError) and not error.errno:  # With a number, it is TCP that gave up.
                return None
            raise _lost(error) from None
        self._unread = self._buffer[:count]
        self._received_at = time.monotonic()
        if self.tap:
            self.tap(self._unread)
        return count


def _lost(error: OSError) -> ScanError:
    return ScanError("disconnect", f"The connection was lost: {error.strerror or error}.")
