"""Reads k-space from a `.npy` file, with the axes that `recon_core.reconstruct` takes."""

import math
from collections.abc import Callable
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from pipelines.readers.arrays import Array, array_source
from pipelines.readers.source import Source
from recon_core import InputError

_AXES = "A .npy is read as (ky, kx), (coil, ky, kx), (contrast, coil, ky, kx) or (contrast, coil, kz, ky, kx)."


def open_npy(file: Any, warn: Callable[[str], None]) -> Source:
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise InputError("Its .npy header is cut off or damaged. Save it again.") from None
    if dtype.kind != "c":
        raise InputError(f"It holds {dtype} values, and k-space is complex. `sparsetron simulate` takes an image.")
    if not 2 <= len(shape) <= 5:
        raise InputError(f"It has the shape {shape}. {_AXES}")
    offset = file.tell()
    if (present := file.seek(0, 2) - offset) < (needed := math.prod(shape) * dtype.itemsize):
        raise InputError(f"It is cut off: the shape {shape} takes {needed} bytes, and it has {present}.")
    full = shape if len(shape) == 5 else (*(1, 1, *shape[:-2])[-2:], 1, *shape[-2:])

    def plane(index: tuple[int, ...], z: int) -> np.ndarray:
        # Mapped anew for each plane, so that the pages already read do not count as our memory.
        return np.array(np.memmap(file, dtype, "r", offset, full, "F" if fortran else "C")[index[-1], :, z])

    return array_source("NumPy array", Array((1, 1, 1, 1, *full), plane, _AXES), warn)
