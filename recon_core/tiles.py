"""Images as tiles of eight columns, the layout in which kernels stream through memory.

A tiled image is float32 (tile, y, 16), with eight real parts and then eight imaginary parts in each row. Columns
beyond the image are zero.
"""

import numpy as np

from recon_core.jit import kernel, part
from recon_core.simd import LANES, aligned_zeros, load_complex, load_planar, store, store_complex

STEP = 2 * LANES


@part
def read_tile(images: np.ndarray, index: int, tile: int, target: np.ndarray, start: int) -> None:
    """Copy one tile of image `index` of complex64 (image, y, x) to `target`, from flat position `start`."""
    _, height, width = images.shape
    left = tile * LANES
    if left + LANES <= width:
        for y in range(height):
            store(target, start + y * STEP, load_complex(images, (index * height + y) * width + left))
        return
    for y in range(height):
        for lane in range(LANES):
            value = images[index, y, left + lane] if left + lane < width else np.complex64(0)
            target[start + y * STEP + lane], target[start + y * STEP + LANES + lane] = value.real, value.imag


@part
def write_tile(images: np.ndarray, index: int, tile: int, source: np.ndarray, start: int) -> None:
    """The inverse of `read_tile`."""
    _, height, width = images.shape
    left = tile * LANES
    if left + LANES <= width:
        for y in range(height):
            store_complex(images, (index * height + y) * width + left, load_planar(source, start + y * STEP))
        return
    for y in range(height):
        for lane in range(width - left):
            at = start + y * STEP + lane
            images[index, y, left + lane] = complex(source[at], source[at + LANES])


@kernel
def _convert(images: np.ndarray, tiled: np.ndarray, to_tiles: bool) -> None:
    count, height, width = images.shape
    tiles = (width + LANES - 1) // LANES
    for index in range(count):
        for tile in range(tiles):
            if to_tiles:
                read_tile(images, index, tile, tiled, (index * tiles + tile) * height * STEP)
            else:
                write_tile(images, index, tile, tiled, (index * tiles + tile) * height * STEP)


def to_tiles(images: np.ndarray) -> np.ndarray:
    """Complex (..., y, x) as float32 (..., tile, y, 16)."""
    *outer, height, width = images.shape
    tiled = aligned_zeros((*outer, -(-width // LANES), height, STEP))
    _convert(np.require(images, np.complex64, ["C", "W"]).reshape(-1, height, width), tiled.reshape(-1), True)
    return tiled


def from_tiles(tiled: np.ndarray, width: int) -> np.ndarray:
    """The inverse of `to_tiles`."""
    *outer, _, height, _ = tiled.shape
    images = np.empty((*outer, height, width), np.complex64)
    _convert(images.reshape(-1, height, width), np.ascontiguousarray(tiled).reshape(-1), False)
    return images
