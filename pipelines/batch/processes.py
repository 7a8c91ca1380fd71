"""Local worker processes, so that a file which crashes a library or exhausts the memory takes no other with it.

When one process of a `ProcessPoolExecutor` dies, all its work fails and nothing says which task was the cause.
"""

import multiprocessing.resource_tracker
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from recon_core import SolveError

# Time for a process to remove its unfinished output.
_GRACE_SECONDS = 5.0


class Processes(Executor):
    """Up to `count` processes of `threads` threads each, started when needed. The tasks must not raise."""

    def __init__(self, count: int, threads: int) -> None:
        self.count, self._threads = count, threads
        self._pool = ThreadPoolExecutor(count, "sparsetron-process")
        self._own = threading.local()
        self._lock = threading.Lock()
        self._running: set[Any] = set()
        self._closed = False

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        return self._pool.submit(self._run, partial(function, *arguments, **keywords))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End all work now."""
        self._pool.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._closed, running = True, list(self._running)
        for process in running:
            process.terminate()
        for process in running:
            process.join(_GRACE_SECONDS)
            process.kill()

    def _run(self, call: Callable[[], Any]) -> Any:
        if not hasattr(self._own, "process") or not self._own.process.is_alive():
            self._own.process, self._own.pipe = self._start()
        try:
            self._own.pipe.send(call)
            return self._own.pipe.recv()
        except (EOFError, OSError):
            self._own.process.join()
            raise SolveError(_death(self._own.process.exitcode)) from None

    def _start(self) -> tuple[Any, Any]:
        context = multiprocessing.get_context("spawn")  # Forking is not safe beside threads.
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, self._threads), daemon=True)
        with self._lock, theirs:
            if self._closed:
                raise SolveError("The batch was stopped.")
            if hasattr(signal, "pthread_sigmask"):
                # Ctrl-C is for the parent to act on. The mask is inherited, so it also covers the child's start-up.
                multiprocessing.resource_tracker.ensure_running()  # Which would unblock it again.
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            process.start()
            self._running = {process, *(other for other in self._running if other.is_alive())}
        return process, ours


def _serve(pipe: Any, threads: int) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # Unwinding removes unfinished output.
    os.environ["SPARSETRON_THREADS"] = str(threads)
    with suppress(EOFError, ConnectionError):  # The parent is gone.
        while True:
            pipe.send(pipe.recv()())


def _death(code: int | None) -> str:
    if code == -9:
        return "Its process was killed, perhaps for lack of memory. `sparsetron info` shows how much the scan needs."
    cause = signal.strsignal(-code) if code and code < 0 else f"exit status {code}"
    return f"Its process crashed ({cause})."
