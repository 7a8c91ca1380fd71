"""Shares the cores among kernels that release the GIL.

numba's own `prange` is not used: without TBB or OpenMP it aborts when two scans call it at once, and OpenMP spins on
cores that a container may not have. Here work borrows whichever cores are idle, so nested and concurrent
reconstructions never oversubscribe, and the result never depends on how many were free.
"""

import ctypes
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import product
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

from recon_core.errors import InputError
from recon_core.kernels import blas, cgroups

Item = TypeVar("Item")
Value = TypeVar("Value")


def cpu_limit(cgroup: Path = cgroups.MOUNT, membership: Path = cgroups.MEMBERSHIP) -> int:
    """The cores that this process may use, by its affinity and the quotas of its control groups (v2 or v1)."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    files = ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    for folder, names in product(cgroups.own_groups("cpu", cgroup, membership), files):
        with suppress(OSError, ValueError):  # No such file, or "max": no quota.
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            if quota > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores


@cache
def thread_count() -> int:
    """`SPARSETRON_THREADS`, or else `NUMBA_NUM_THREADS`, or else the CPU limit."""
    for name in ("SPARSETRON_THREADS", "NUMBA_NUM_THREADS"):
        if text := os.environ.get(name):
            if not text.isdecimal() or int(text) < 1:
                raise InputError(f"{name} = {text!r}: it must be a whole number, 1 or more.")
            return int(text)
    return cpu_limit()


class _Helper:
    """A thread that runs one task at a time. Bare queues wake it in a fraction of an executor's time."""

    def __init__(self) -> None:
        self.tasks: SimpleQueue[tuple[Callable[..., Any], tuple[Any, ...], SimpleQueue]] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="sparsetron-core", daemon=True)
        self._thread.start()
        self._allowed: set[int] = set()

    def avoid_caller(self) -> None:
        """Keep off the calling thread's core. After a pause, Linux may run both there for a whole solve."""
        if _current_core is not None:
            with suppress(OSError):
                cores = os.sched_getaffinity(os.getpid())
                if (allowed := cores - {_current_core()} or cores) != self._allowed:
                    os.sched_setaffinity(self._thread.native_id or 0, allowed)
                    self._allowed = allowed

    def _serve(self) -> None:
        _local.working = True
        while True:
            self._run(*self.tasks.get())

    def _run(self, task: Callable[..., Any], arguments: tuple[Any, ...], done: SimpleQueue) -> None:
        failure = None
        try:
            task(*arguments)
        except BaseException as error:
            failure = error
        with _cores.lock:
            _cores.idle.append(self)
            _cores.lent -= 1
        done.put(failure)


class _Cores:
    """Counts the threads that compute, and lends helpers while there are cores left for them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.idle: list[_Helper] = []
        self.lent = 0
        self.callers = 0

    def spare(self) -> int:
        return max(thread_count() - max(self.callers, 1) - self.lent, 0)

    def borrow(self, most: int) -> list[_Helper]:
        with self.lock:
            count = max(min(most, self.spare()), 0)
            self.lent += count
            return [self.idle.pop() if self.idle else _Helper() for _ in range(count)]


_current_core = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if hasattr(os, "sched_setaffinity") else None
_local = threading.local()
_cores = _Cores()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_cores.__init__)  # type: ignore[misc]


@contextmanager
def working() -> Iterator[None]:
    """Count this thread as using a core, and keep BLAS to one thread while any thread is counted."""
    if getattr(_local, "working", False):
        yield
        return
    blas.one_thread.hold()
    with _cores.lock:
        _cores.callers += 1
    _local.working = True
    try:
        yield
    finally:
        _local.working = False
        with _cores.lock:
            _cores.callers -= 1
        blas.one_thread.release()


def _together(helpers: list[_Helper], task: Callable[..., Any], shares: list[tuple[Any, ...]]) -> None:
    """Run `task` on the first share here, and on one further share in each helper."""
    done: SimpleQueue[BaseException | None] = SimpleQueue()
    for helper, share in zip(helpers, shares[1:], strict=True):
        helper.avoid_caller()
        helper.tasks.put((task, share, done))
    try:
        task(*shares[0])
    finally:
        failures = [done.get() for _ in helpers]
    for failure in failures:
        if failure is not None:
            raise failure


def free_cores() -> int:
    """How many cores a `split` would get now, this one included."""
    return 1 + _cores.spare()


def split(kernel: Callable[..., Any], count: int, *arguments: Any) -> None:
    """Call `kernel(*arguments, start, stop)` on ranges that cover `range(count)`, one range on each free core."""
    helpers = _cores.borrow(count - 1)
    parts = len(helpers) + 1
    _together(helpers, kernel, [(*arguments, count * i // parts, count * (i + 1) // parts) for i in range(parts)])


def each(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`[function(item) for item in items]`, with each free core taking the next item when it is ready."""
    pending = list(enumerate(items))[::-1]
    values: list[Any] = [None] * len(pending)

    def work() -> None:
        try:
            while True:
                try:
                    index, item = pending.pop()
                except IndexError:
                    return
                values[index] = function(item)
        finally:
            pending.clear()  # After a failure, the other cores start nothing new.

    helpers = _cores.borrow(len(pending) - 1)
    _together(helpers, work, [()] * (len(helpers) + 1))
    return values
