"""The normal operator Sᴴ Fᴴ D F S, fused so that each coil image is made, filtered and summed while it is in cache.

Fᴴ D F is a convolution, so it needs no FFT shifts, and it can be carried out on any grid that is long enough. That
serves Cartesian masks, sizes with a large prime factor, and the Toeplitz form of non-Cartesian sampling alike.
"""

import threading

import numpy as np
import scipy.fft

from recon_core import parallel
from recon_core.jit import kernel, part
from recon_core.lane_fft import Schedule, convolution_length, line_size, schedule, transform
from recon_core.simd import LANES, aligned_zeros, complex_lanes, conjugate, load, load_planar, store, transpose
from recon_core.tiles import STEP, read_tile, to_tiles, write_tile
from recon_core.vectors import combine


class NormalOperator:
    """Call it on complex64 images (contrast, set, y, x).

    Args:
        maps: complex (set, coil, y, x).
        spectrum: D, real and centred, (contrast, Py, Px) with Py ≥ y and Px ≥ x. Images are zero-padded to that grid
            and F is unitary on it. With Px = 1, D does not depend on kx and only columns are transformed. One
            contrast serves any number.
    """

    def __init__(self, maps: np.ndarray, spectrum: np.ndarray) -> None:
        self._sets, self._coils, self._height, self._width = maps.shape
        self._maps = to_tiles(maps)
        self._by_columns = spectrum.shape[2] == 1
        spectrum = _on_fast_grid(scipy.fft.ifftshift(spectrum.astype(np.float32), (1, 2)), 1, self._height)
        if not self._by_columns:
            spectrum = _on_fast_grid(spectrum, 2, self._width)
        contrasts, rows, columns = spectrum.shape
        self._down, self._across = schedule(rows), schedule(columns)
        ordered = spectrum[:, self._down.frequencies][:, :, self._across.frequencies] / np.float32(rows * columns)
        if not self._by_columns:
            ordered = np.pad(ordered, ((0, 0), (0, -rows % LANES), (0, 0)))
            ordered = ordered.reshape(contrasts, -1, LANES, columns).swapaxes(2, 3)
        self._spectrum = np.ascontiguousarray(ordered).reshape(contrasts, -1)
        self._scratch = threading.local()

    def coil_image(self, image: np.ndarray, coil: int) -> np.ndarray:
        """What one coil sees (y, x) of an image (set, y, x)."""
        seen = np.empty((1, self._height, self._width), np.complex64)
        _apply_map(np.require(image, np.complex64, ["C", "W"]), seen, self._maps, coil, False)
        return seen[0]

    def add_coil(self, image: np.ndarray, coil: int, seen: np.ndarray) -> None:
        """Add the adjoint of `coil_image` to a C-contiguous complex64 `image`."""
        _apply_map(image, np.require(seen[None], np.complex64, ["C", "W"]), self._maps, coil, True)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        if image.shape[1:] != (self._sets, self._height, self._width) or len(self._spectrum) not in (1, len(image)):
            raise ValueError(f"An image of shape {image.shape} does not fit this operator.")
        images = np.require(image, np.complex64, ["C", "W"]).reshape(-1, self._height, self._width)
        result = np.empty_like(images)
        tiles = self._maps.shape[2]
        if self._by_columns:
            parallel.split(_filter_columns, len(image) * tiles, images, result, self._maps, self._spectrum, self._down)
            return result.reshape(image.shape)

        # The groups do not depend on the cores that are free, so neither does the rounding of their sum.
        groups = 1 if len(image) % 2 == 0 else min(self._coils, 2 if self._coils <= 16 else 4)
        sums = [result, *(np.empty_like(result) for _ in range(groups - 1))]
        parallel.split(self._filter_planes, len(image) * groups, images, sums)
        for other in sums[1:]:
            combine(result, (1, result), (1, other))
        return result.reshape(image.shape)

    def _filter_planes(self, images: np.ndarray, sums: list[np.ndarray], start: int, stop: int) -> None:
        """One core's share of the pairs (contrast, group of coils)."""
        if not hasattr(self._scratch, "arrays"):
            tiles, rows = self._maps.shape[2], len(self._down.frequencies) + LANES
            sizes = self._maps[:, 0].size, self._maps[:, 0].size, tiles * rows * STEP
            self._scratch.arrays = [aligned_zeros((size,)) for size in sizes]
        for item in range(start, stop):
            contrast, group = divmod(item, len(sums))
            coils = [self._coils * index // len(sums) for index in (group, group + 1)]
            sets = slice(contrast * self._sets, (contrast + 1) * self._sets)
            filters: tuple = self._maps, self._spectrum[contrast % len(self._spectrum)], self._down, self._across
            _filter_coils(images[sets], sums[group][sets], *filters, *self._scratch.arrays, *coils)


def _on_fast_grid(spectrum: np.ndarray, axis: int, size: int) -> np.ndarray:
    """The uncentred spectrum of the same convolution of `size` pixels, on the cheapest grid along `axis`."""
    length = spectrum.shape[axis]
    best = convolution_length(length, size)
    if best == length:
        return spectrum
    lags = np.arange(1 - size, size)
    response = np.moveaxis(scipy.fft.ifft(spectrum, axis=axis), axis, -1)
    padded = np.zeros((*response.shape[:-1], best), response.dtype)
    padded[..., lags] = response[..., lags % length]
    return np.moveaxis(scipy.fft.fft(padded).real, -1, axis)


@part
def _aligned(size: int) -> np.ndarray:
    raw = np.zeros(size + STEP, np.float32)
    start = -np.int64(raw.ctypes.data) % 64 // 4
    return raw[start : start + size]


@part
def _coil_column(
    line: np.ndarray, length: int, image: np.ndarray, at: int, gap: int, maps: np.ndarray, coil: int, tile: int
) -> None:
    """Fill `line` with one tile of S x, zero-padded. The image's sets start at `at`, `gap` floats apart."""
    sets, coils, tiles, height, _ = maps.shape
    start = (coil * tiles + tile) * height * STEP
    for y in range(0, height * STEP, STEP):
        store(line, y, load_planar(maps, start + y) * load_planar(image, at + y))
    for _ in range(1, sets):
        start, at = start + coils * tiles * height * STEP, at + gap
        for y in range(0, height * STEP, STEP):
            store(line, y, load_planar(line, y) + load_planar(maps, start + y) * load_planar(image, at + y))
    for y in range(height * STEP, length * STEP, STEP):
        store(line, y, complex_lanes(0, 0))


@part
def _add_coil(line: np.ndarray, total: np.ndarray, at: int, gap: int, maps: np.ndarray, coil: int, tile: int) -> None:
    """Add Sᴴ times the conjugate of `line` to `total`. The conjugates make the forward FFT an inverse one."""
    sets, coils, tiles, height, _ = maps.shape
    for index in range(sets):
        start, to = ((index * coils + coil) * tiles + tile) * height * STEP, at + index * gap
        for y in range(0, height * STEP, STEP):
            product = conjugate(load_planar(maps, start + y) * load_planar(line, y))
            store(total, to + y, load_planar(total, to + y) + product)


@kernel
def _apply_map(image: np.ndarray, seen: np.ndarray, maps: np.ndarray, coil: int, adjoint: bool) -> None:
    sets, _, tiles, height, _ = maps.shape
    gap = height * STEP
    line, columns = _aligned(gap), _aligned(sets * gap)
    for tile in range(tiles):
        for index in range(sets):
            read_tile(image, index, tile, columns, index * gap)
        if adjoint:
            read_tile(seen, np.int64(0), tile, line, np.int64(0))
            for y in range(0, gap, STEP):
                store(line, y, conjugate(load_planar(line, y)))
            _add_coil(line, columns, np.int64(0), gap, maps, coil, tile)
            for index in range(sets):
                write_tile(image, index, tile, columns, index * gap)
        else:
            _coil_column(line, height, columns, np.int64(0), gap, maps, coil, tile)
            write_tile(seen, np.int64(0), tile, line, np.int64(0))


@kernel
def _filter_columns(
    images: np.ndarray, result: np.ndarray, maps: np.ndarray, spectra: np.ndarray, plan: Schedule, start: int, stop: int
) -> None:
    """Whole lines are sampled, so each (contrast, tile) from `start` to `stop` is independent of the others."""
    sets, coils, tiles, height, _ = maps.shape
    length, gap = len(plan.frequencies), height * STEP
    line, image, total = _aligned(line_size(length)), _aligned(sets * gap), _aligned(sets * gap)
    for item in range(start, stop):
        contrast, tile = divmod(item, tiles)
        spectrum = spectra[contrast % len(spectra)]
        for index in range(sets):
            read_tile(images, contrast * sets + index, tile, image, index * gap)
        total[:] = 0
        for coil in range(coils):
            _coil_column(line, length, image, 0, gap, maps, coil, tile)
            transform(line, plan, np.bool_(False))
            for y in range(length):
                store(line, y * STEP, conjugate(load_planar(line, y * STEP)) * spectrum[y])
            transform(line, plan, np.bool_(True))
            _add_coil(line, total, 0, gap, maps, coil, tile)
        for index in range(sets):
            write_tile(result, contrast * sets + index, tile, total, index * gap)


@kernel
def _filter_coils(
    images: np.ndarray,
    result: np.ndarray,
    maps: np.ndarray,
    spectrum: np.ndarray,
    down: Schedule,
    across: Schedule,
    image: np.ndarray,
    total: np.ndarray,
    plane: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Sum coils `first` to `last` of one contrast. `plane` holds a coil's (ky, x) data as tiles of eight rows."""
    sets, _, tiles, height, _ = maps.shape
    rows, columns = len(down.frequencies), len(across.frequencies)
    bands, gap, block = (rows + LANES - 1) // LANES, tiles * height * STEP, LANES * STEP
    line = _aligned(line_size(max(rows, columns)))
    for index in range(sets * tiles):
        read_tile(images, index // tiles, index % tiles, image, index * height * STEP)
    total[:] = 0
    for coil in range(first, last):
        for tile in range(tiles):
            _coil_column(line, bands * LANES, image, tile * height * STEP, gap, maps, coil, tile)
            transform(line, down, np.bool_(False))
            for band in range(bands):
                transpose(line, band * block, plane, (band * tiles + tile) * block)
        for band in range(bands):
            at = band * tiles * block
            for x in range(0, tiles * block, STEP):
                store(line, x, load_planar(plane, at + x))
            for x in range(tiles * block, columns * STEP, STEP):
                store(line, x, complex_lanes(0, 0))
            transform(line, across, np.bool_(False))
            for x in range(columns):
                weight = load(spectrum, (band * columns + x) * LANES)
                store(line, x * STEP, conjugate(load_planar(line, x * STEP)) * weight)
            transform(line, across, np.bool_(True))
            for x in range(0, tiles * block, STEP):
                store(plane, at + x, load_planar(line, x))
        for tile in range(tiles):
            for band in range(bands):
                transpose(plane, (band * tiles + tile) * block, line, band * block)
            transform(line, down, np.bool_(True))
            _add_coil(line, total, tile * height * STEP, gap, maps, coil, tile)
    for index in range(sets * tiles):
        write_tile(result, index // tiles, index % tiles, total, index * height * STEP)
