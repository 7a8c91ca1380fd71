"""What keeps memory bounded: queues that are limited in bytes, and one budget shared by all scans."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from pipelines.online.failures import Cancelled, ScanError

Item = TypeVar("Item")

_OVERHEAD = 2048  # The Python objects of one message, so that a flood of empty ones is bounded too.


class Channel(Generic[Item]):
    """A queue between two threads that holds `capacity` bytes, or one item of any size."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.held = 0
        self._items: deque[tuple[Item, int]] = deque()
        self._closed = False
        self._lock = threading.Lock()  # Taken directly, which is several times faster than through its condition.
        self._changed = threading.Condition(self._lock)

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: Item, size: int = 0) -> None:
        """Wait for room and add the item. A closed channel drops it."""
        size += _OVERHEAD
        with self._lock:
            while self._items and self.held + size > self.capacity and not self._closed:
                self._changed.wait()
            if not self._closed:
                self._items.append((item, size))
                self.held += size
                if len(self._items) == 1:
                    self._changed.notify_all()

    def get(self, timeout: float | None = None) -> Item | None:
        """The oldest item, or None after `timeout` seconds. Raises `Cancelled` once closed and empty."""
        with self._lock:
            if not self._items and not self._changed.wait_for(lambda: self._items or self._closed, timeout):
                return None
            if not self._items:
                raise Cancelled
            item, size = self._items.popleft()
            self.held -= size
            # A full queue is refilled in bursts: waking its producer for every item would cost more than the item.
            if self.held <= self.capacity * 7 // 8:
                self._changed.notify_all()
            return item

    def close(self, *, discard: bool) -> None:
        """Take no more items. Those that wait can still be had, unless they are discarded."""
        with self._lock:
            self._closed = True
            if discard:
                self._items.clear()
                self.held = 0
            self._changed.notify_all()


class Budget:
    """The bytes that all running scans may need together."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._shares: dict[object, int] = {}
        self._changed = threading.Condition()

    @property
    def reserved(self) -> int:
        with self._changed:
            return sum(self._shares.values())

    @contextmanager
    def account(self, owner: object) -> Iterator[None]:
        """Let `owner` reserve memory, from any thread, and take all of it back when the block ends."""
        with self._changed:
            self._shares[owner] = 0
        try:
            yield
        finally:
            with self._changed:
                del self._shares[owner]
                self._changed.notify_all()

    def reserve(self, owner: object, size: int, timeout: float) -> None:
        """Raise a share to `size`, or to the whole budget at most. Waits `timeout` seconds for others to end."""
        size = min(size, self.limit)

        def free() -> int:
            return self.limit - self.reserved + self._shares.get(owner, 0)

        with self._changed:
            if not self._changed.wait_for(lambda: size <= free() or owner not in self._shares, timeout):
                sizes = f"needs about {size >> 20} MiB of memory, and other scans leave {free() >> 20} MiB"
                raise ScanError("memory", f"This scan {sizes}. Send it again later, or raise --memory-limit.")
            if owner not in self._shares:
                raise Cancelled
            self._shares[owner] = max(size, self._shares[owner])
