"""Keeps a server's resident memory flat under glibc. With another C library, nothing is done."""

import ctypes
import gc
from contextlib import suppress

_M_ARENA_MAX = -8


def limit_arenas() -> None:
    """Call it before the scans' threads start. Each would get an arena, whose free end is never handed back."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 2)


def return_memory() -> None:
    """Between scans, hand freed buffers back to the system."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
