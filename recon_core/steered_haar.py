"""The denoiser of `auto`: shrinkage in an undecimated Haar frame, steered by the image itself.

Each coefficient is scaled by the Wiener gain e / (e + strength²), where e is the mean energy of its 3 x 3
neighbourhood over all contrasts. Two rotations come first, each of which gathers the signal into fewer
coefficients and leaves the noise as it is:

- the smooth phase of the image is removed, so that the imaginary part holds little else than noise;
- the horizontal and vertical details are turned across and along the local edge, found from the structure tensor.

Rows stream through rings of a few rows each, so the whole transform, shrinkage and inverse stay in cache.
"""

from typing import Any

import numpy as np

from recon_core import parallel
from recon_core.jit import kernel, part
from recon_core.simd import (
    LANES,
    complex_lanes,
    conjugate,
    load,
    load_complex,
    maximum,
    real_lanes,
    root,
    squared,
    store,
    store_complex,
)

LEVELS = 3
PHASE_CELL = 4

# Detail along an edge is mostly noise, so its energy counts for less.
_ALONG_EDGE = 0.25
# The share of strength² at each level. Small lesions live at the coarser levels, which are spared.
_PER_LEVEL = (0.8, 0.5, 0.4)

# A pixel depends on 7 neighbours through the frame, and on 1 more through their energy.
_REACH = 8
_MARGIN = 2 * LANES


def smooth_phase(image: np.ndarray) -> np.ndarray:
    """The image blurred by about 4 pixels, on every fourth row: complex64 (image, row, x) for `denoise`."""
    return _widened(_blurred(_cell_sums(image.reshape(-1, *image.shape[-2:]))))


def denoise(image: np.ndarray, phase: np.ndarray, strength: float, out: np.ndarray) -> None:
    """Write to `out` the image (contrast, set, y, x) with details below `strength` times the unit noise suppressed."""
    height, width = image.shape[-2:]
    images, outs = image.reshape(-1, height, width), out.reshape(-1, height, width)
    # Shares of 32 rows or more, since each has to read `_REACH` rows beyond both its ends.
    parallel.split(_denoise_rows, max(height // 32, 1), images, phase, max(strength, 1e-6) ** 2 * len(image), outs)


def _blurred(cells: np.ndarray) -> np.ndarray:
    """A binomial blur of five taps along both axes."""
    for _ in range(2):
        cells = np.concatenate([cells[:, :1], cells[:, :1], cells, cells[:, -1:], cells[:, -1:]], axis=1)
        for _ in range(4):
            cells = cells[:, 1:] + cells[:, :-1]
        cells = cells.swapaxes(1, 2)
    return np.ascontiguousarray(cells)


@kernel
def _cell_sums(images: np.ndarray) -> np.ndarray:
    count, height, width = images.shape
    cells = np.zeros((count, (height - 1) // PHASE_CELL + 1, (width - 1) // PHASE_CELL + 1), np.complex64)
    for index in range(count):
        for y in range(height):
            row, sums = images[index, y], cells[index, y // PHASE_CELL]
            for x in range(width):
                sums[x // PHASE_CELL] += row[x]
    return cells


@part
def _between(position: int, cells: int) -> tuple[int, int, np.float32]:
    """The two cells whose centres enclose a pixel, and the weight of the second."""
    place = min(max((position + 0.5) / PHASE_CELL - 0.5, 0.0), cells - 1.0)
    return int(place), min(int(place) + 1, cells - 1), np.float32(place - int(place))


@kernel
def _widened(cells: np.ndarray) -> np.ndarray:
    count, rows, columns = cells.shape
    wide = np.empty((count, rows, columns * PHASE_CELL + LANES), np.complex64)
    for x in range(wide.shape[2]):
        left, right, share = _between(x, columns)
        for index in range(count):
            for y in range(rows):
                wide[index, y, x] = cells[index, y, left] + (cells[index, y, right] - cells[index, y, left]) * share
    return wide


@part
def _row(ring: np.ndarray, level: int, y: int, channel: int) -> int:
    """Where a row of a ring starts."""
    _, rows, channels, length = ring.shape
    return ((level * rows + (y + 4 * rows) % rows) * channels + channel) * length


@part
def _read(
    images: np.ndarray, phase: np.ndarray, y: int, smooth: np.ndarray, units: np.ndarray, edge: np.ndarray
) -> None:
    """Take in row `y` with its smooth phase removed. The image repeats beyond its edges."""
    count, height, width = images.shape
    length, source = smooth.shape[3], y % height
    above, below, share = _between(source, phase.shape[1])
    flat = smooth.reshape(-1)
    for index in range(count):
        real, unit_at = _row(smooth, 0, y, 2 * index) + _MARGIN, _row(units, 0, y, 2 * index)
        upper, lower = (
            (index * phase.shape[1] + above) * phase.shape[2],
            (index * phase.shape[1] + below) * phase.shape[2],
        )
        for x in range(0, width, LANES):
            if x + LANES <= width:
                pixels = load_complex(images, (index * height + source) * width + x)
            else:
                for lane in range(LANES):
                    edge[lane] = images[index, source, min(x + lane, width - 1)]
                pixels = load_complex(edge, 0)
            blurred = load_complex(phase, upper + x) * (1 - share) + load_complex(phase, lower + x) * share + 1e-9
            unit = blurred * (1 / root(squared(blurred) + 1e-36))
            turned = pixels * conjugate(unit)
            store(units, unit_at + x, unit.real)
            store(units, unit_at + length + x, unit.imag)
            store(smooth, real + x, turned.real)
            store(smooth, real + length + x, turned.imag)
        for at in (real, real + length):
            for x in range(_REACH):
                flat[np.uint64(at + width + x)] = flat[np.uint64(at + x)]
                flat[np.uint64(at - 1 - x)] = flat[np.uint64(at + width - 1 - x)]


@part
def _analyse(smooth: np.ndarray, details: np.ndarray, moments: np.ndarray, level: int, y: int) -> None:
    """One row of one level: the next smooth image, three details, and their products summed over images.

    The transform is four times the Parseval one, so its noise is 2 ** (level + 1).
    """
    channels, length = smooth.shape[2:]
    step = 1 << level
    top, bottom, coarser = _row(smooth, level, y, 0), _row(smooth, level, y + step, 0), _row(smooth, level + 1, y, 0)
    detail, moment = _row(details, level, y, 0), _row(moments, level, y, 0)
    for x in range(0, length - LANES, LANES):
        for part_index in range(2):
            xx = yy = xy = dd = real_lanes(0)
            for at in range(part_index * length + x, channels * length, 2 * length):
                a, b = load(smooth, top + at), load(smooth, top + at + step)
                c, d = load(smooth, bottom + at), load(smooth, bottom + at + step)
                across, down, diagonal = (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)
                store(smooth, coarser + at, (a + b) + (c + d))
                store(details, detail + at, across)
                store(details, detail + at + channels * length, down)
                store(details, detail + at + 2 * channels * length, diagonal)
                xx, yy = xx + across * across, yy + down * down
                xy, dd = xy + across * down, dd + diagonal * diagonal
            to = moment + 4 * part_index * length + x
            store(moments, to, xx + yy)
            store(moments, to + length, xx - yy)
            store(moments, to + 2 * length, xy + xy)
            store(moments, to + 3 * length, dd + dd)


@part
def _three(sums: np.ndarray, at: int) -> Any:
    return load(sums, at - 1) + load(sums, at) + load(sums, at + 1)


@part
def _gain(energy: Any, threshold: Any) -> Any:
    positive = maximum(energy, 0)
    return positive / (positive + threshold)


@part
def _find_gains(moments: np.ndarray, sums: np.ndarray, gains: np.ndarray, level: int, threshold: float) -> None:
    """For the real and the imaginary part: the symmetric 2 x 2 gain of the first two details, and that of the third.

    The ring of `moments` holds just the three rows around the one that these gains are for.
    """
    length, ring = moments.shape[3], _row(moments, level, 0, 0)
    for at in range(0, 8 * length, LANES):
        row = ring + at
        store(sums, at, load(moments, row) + load(moments, row + 8 * length) + load(moments, row + 16 * length))

    scaled = real_lanes(9 * 4 ** (level + 1) * _PER_LEVEL[level] * threshold)
    for x in range(LANES, length - LANES, LANES):
        differences = _three(sums, length + x), _three(sums, 5 * length + x)
        products = _three(sums, 2 * length + x), _three(sums, 6 * length + x)
        # The cosine and sine of twice the angle of the edge.
        cosine, sine = differences[0] + differences[1], products[0] + products[1]
        norm = 1 / root(cosine * cosine + sine * sine + 1e-30)
        cosine, sine = cosine * norm, sine * norm
        for part_index in range(2):
            at = 4 * part_index * length + x
            total, lean = _three(sums, at), differences[part_index] * cosine + products[part_index] * sine
            across, along = _gain(total + lean, scaled), _gain((total - lean) * _ALONG_EDGE, scaled)
            mean, half = (across + along) * 0.5, (across - along) * 0.5
            store(gains, at, mean + half * cosine)
            store(gains, at + length, mean - half * cosine)
            store(gains, at + 2 * length, half * sine)
            store(gains, at + 3 * length, _gain(_three(sums, at + 3 * length), scaled))


@part
def _shrink(details: np.ndarray, gains: np.ndarray, level: int, y: int) -> None:
    channels, length = details.shape[2] // 3, details.shape[3]
    gap = channels * length
    for channel in range(channels):
        row, gain = _row(details, level, y, channel), 4 * (channel % 2) * length
        for x in range(LANES, length - LANES, LANES):
            across, down = load(details, row + x), load(details, row + gap + x)
            mixed = load(gains, gain + 2 * length + x)
            store(details, row + x, across * load(gains, gain + x) + down * mixed)
            store(details, row + gap + x, down * load(gains, gain + length + x) + across * mixed)
            store(details, row + 2 * gap + x, load(details, row + 2 * gap + x) * load(gains, gain + 3 * length + x))


@part
def _synthesise(
    coarse: np.ndarray, at: int, details: np.ndarray, carried: np.ndarray, result: np.ndarray, level: int, y: int
) -> None:
    """One row of the finer smooth image. What the row adds `step` rows further down is carried until then."""
    channels, length = result.shape[2:]
    step, gap = 1 << level, channels * length
    detail, finer = _row(details, level, y, 0), _row(result, level, 0, 0)
    carry = _row(carried, level, y % step, 0)
    for x in range(LANES, gap - LANES, LANES):
        a, b, c, d = (
            load(coarse, at + x),
            load(details, detail + x),
            load(details, detail + gap + x),
            load(details, detail + 2 * gap + x),
        )
        left = x - step
        e, f = load(coarse, at + left), load(details, detail + left)
        g, h = load(details, detail + gap + left), load(details, detail + 2 * gap + left)
        even, odd = (a + b) + (e - f), (c + d) + (g - h)
        store(result, finer + x, (even + odd + load(carried, carry + x)) * (1 / 16))
        store(carried, carry + x, even - odd)


@part
def _write(result: np.ndarray, units: np.ndarray, y: int, out: np.ndarray, edge: np.ndarray) -> None:
    count, height, width = out.shape
    length = result.shape[3]
    for index in range(count):
        real, unit = 2 * index * length + _MARGIN, _row(units, 0, y, 2 * index)
        for x in range(0, width, LANES):
            pixels = complex_lanes(load(result, real + x), load(result, real + length + x))
            pixels *= complex_lanes(load(units, unit + x), load(units, unit + length + x))
            if x + LANES <= width:
                store_complex(out, (index * height + y) * width + x, pixels)
            else:
                store_complex(edge, 0, pixels)
                for lane in range(width - x):
                    out[index, y, x + lane] = edge[lane]


@kernel
def _denoise_rows(
    images: np.ndarray, phase: np.ndarray, threshold: float, out: np.ndarray, start: int, stop: int
) -> None:
    count, height, width = images.shape
    shares = max(height // 32, 1)
    first, last = height * start // shares, height * stop // shares
    channels, length = 2 * count, (width + LANES - 1) // LANES * LANES + 2 * _MARGIN + LANES
    smooth = np.zeros((LEVELS + 1, 5, channels, length), np.float32)
    details = np.zeros((LEVELS, _REACH, 3 * channels, length), np.float32)
    moments = np.zeros((LEVELS, 3, 8, length), np.float32)
    carried = np.zeros((LEVELS, 4, channels, length), np.float32)
    result = np.zeros((LEVELS, 1, channels, length), np.float32)
    units = np.zeros((1, _REACH + 1, channels, length), np.float32)
    sums, gains = np.zeros(8 * length, np.float32), np.zeros(8 * length, np.float32)
    edge = np.zeros(LANES, np.complex64)

    for y in range(first - _REACH, last + _REACH):
        _read(images, phase, y, smooth, units, edge)
        for level in range(LEVELS):
            row = y - (2 << level) + 1
            _analyse(smooth, details, moments, level, row)
            _find_gains(moments, sums, gains, level, threshold)
            _shrink(details, gains, level, row - 1)
        row = y - _REACH
        _synthesise(smooth, _row(smooth, LEVELS, row, 0), details, carried, result, LEVELS - 1, row)
        for level in range(LEVELS - 2, -1, -1):
            _synthesise(result, _row(result, level + 1, 0, 0), details, carried, result, level, row)
        if row >= first:
            _write(result, units, row, out, edge)
