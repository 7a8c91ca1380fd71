"""A volume is solved as independent planes, on the free cores or on an executor's workers."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any

from recon_core import parallel
from recon_core.plane import Plane, Request

# Planes handed to an executor ahead of the one awaited. It bounds the memory of their copies.
_IN_FLIGHT = 32


def solve_planes(
    solve: Callable[..., Plane],
    arguments: Callable[[int], tuple[Any, ...]],
    count: int,
    request: Request,
    executor: Executor | None,
) -> list[Plane]:
    """`solve(*arguments(index), request, index)` for each plane. For an executor, `solve` must be importable.

    Progress counts planes. A deadline is shared out equally, so that the last planes are no worse than the first.
    """
    plan, lock, done = request.plan, threading.Lock(), 0
    share = None
    if plan.deadline is not None:
        share = max(plan.deadline - (time.monotonic() - plan.started), 0) * min(parallel.thread_count(), count) / count
    each_request = replace(request, plan=replace(plan, progress=None, deadline=share))

    def counted(plane: Plane) -> Plane:
        nonlocal done
        with lock:
            done += 1
            if plan.progress:
                plan.progress(done, count)
        return plane

    if executor is None:
        return parallel.each(lambda index: counted(_run(solve, arguments(index), each_request, index)), range(count))
    planes: list[Plane] = []
    pending: deque[Future[Plane]] = deque()
    try:
        for index in range(count):
            pending.append(executor.submit(_run, solve, arguments(index), each_request, index))
            while len(pending) > (_IN_FLIGHT if index < count - 1 else 0):
                planes.append(counted(pending.popleft().result()))
    finally:
        for future in pending:
            future.cancel()
    return planes


def _run(solve: Callable[..., Plane], arguments: tuple[Any, ...], request: Request, index: int) -> Plane:
    """The plane's share of the deadline starts now, on the clock of whichever machine this is."""
    with parallel.working():
        return solve(*arguments, replace(request, plan=replace(request.plan, started=time.monotonic())), index)
