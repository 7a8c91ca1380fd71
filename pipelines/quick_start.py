"""Shortens the start of a process that lives for one scan: a command, or the one that Gadgetron starts."""

import atexit
import gc
import os
from functools import cache
from typing import Any


def trim_start() -> None:
    """What only the owner of a process may do. It comes before our other modules are imported."""
    # Imports make many objects and no garbage. Searching them for cycles, now or at exit, only costs time.
    gc.freeze()
    gc.set_threshold(300_000)
    atexit.register(gc.freeze)
    # The search for plugins reads the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")


@cache
def load_kernels_without_compiler(package: str = "recon_core") -> None:
    """numba sets up its whole compiler before it reads a kernel from its cache, though only its runtime is needed.

    A kernel that is not in the cache is compiled as ever, since compiling begins with the same set-up. So that
    a user's gadget may use any feature of numba, only the kernels of `package` are loaded in this way.
    """
    try:
        from numba.core.caching import Cache
        from numba.core.runtime import rtsys

        load, start_runtime = Cache.load_overload, rtsys.initialize
    except (ImportError, AttributeError):  # Another layout of numba, which is then left as it is.
        return

    def load_overload(cache: Any, signature: Any, context: Any) -> Any:
        if getattr(cache, "_py_func", load).__module__.partition(".")[0] != package:
            return load(cache, signature, context)
        context.refresh = lambda: start_runtime(context)  # numba's own lock keeps other threads out.
        try:
            return load(cache, signature, context)
        finally:
            del context.refresh

    Cache.load_overload = load_overload  # type: ignore[method-assign, assignment]
