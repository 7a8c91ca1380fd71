"""The steps from the encoded grid to the recon grid."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.dialects.orientation import in_gadgetron_order, patient_mirror
from gadgets.scan import Scan
from gadgets.scan.messages import Solution
from gadgets.stages.resize.gadgetron_filters import gadgetron_filter, snr_gain
from recon_core.operators import fourier


def resize(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """Pixel n // 2 stays where it is, and flat regions keep their intensity."""
    for message in messages:
        yield _resized(message, scan) if isinstance(message, Solution) else message


def _resized(solution: Solution, scan: Scan) -> Solution:
    space, image, extras = solution.space, solution.result.image, dict(solution.result.extras)
    if scan.settings.filter == "gadgetron":
        image = _filtered(solution)
    for axis in () if in_gadgetron_order(scan) else patient_mirror(scan)[1 - image.ndim :]:
        image = fourier.mirror(image, axis)
        extras = {name: fourier.mirror(array, axis) for name, array in extras.items()}
    for axis in range(1 - image.ndim, 0):
        size = space.recon.matrix[axis]
        # The encoded field of view, counted in recon pixels.
        span = space.encoded.field_of_view[axis] * size / space.recon.field_of_view[axis]
        image = _interpolate(image, axis, span, size)
        extras = {name: _sample(array, axis, span, size) for name, array in extras.items()}
    result = replace(solution.result, image=image, extras=extras)
    return replace(solution, result=result, space=replace(space, encoded=space.recon), mask=None)


def _filtered(solution: Solution) -> np.ndarray:
    images = solution.result.image
    if solution.mask is None:
        whole = tuple(slice(0, size) for size in images.shape[1:])
        return np.stack([gadgetron_filter(image, whole, 1.0) for image in images])
    filtered = [
        gadgetron_filter(image, box, snr_gain(mask, box, solution.space.acceleration, solution.sampled))
        for image, mask, box in zip(images, solution.mask > 0, solution.measured_boxes(), strict=True)
    ]
    return np.stack(filtered)


def _interpolate(image: np.ndarray, axis: int, span: float, size: int) -> np.ndarray:
    """The middle `size` of `span` pixels across the same field of view, by Fourier interpolation."""
    present, whole = image.shape[axis], round(span)
    if abs(span - whole) > 0.02 or not 1 <= whole <= 4 * max(present, size):
        # Rounding the span would misplace the edges by up to a quarter of a pixel, so sum the Fourier series itself.
        pixels, frequencies = np.arange(size) - size // 2, np.arange(present) - present // 2
        waves = np.exp(2j * np.pi * np.outer(frequencies, pixels) / span) / math.sqrt(present)
        waves *= np.outer(np.abs(frequencies) <= span / 2, np.abs(pixels) <= span / 2)
        kspace = np.moveaxis(fourier.to_kspace(image, [axis]), axis, -1)
        return np.moveaxis(kspace @ waves.astype(np.complex64), -1, axis)
    if whole != present:
        kspace = _fit(fourier.to_kspace(image, [axis]), axis, whole)
        image = fourier.to_image(kspace, [axis]) * np.float32(math.sqrt(whole / present))
    return _fit(image, axis, size)


def _fit(array: np.ndarray, axis: int, size: int) -> np.ndarray:
    return array if array.shape[axis] == size else fourier.resize(array, (size, *array.shape[axis:][1:]))


def _sample(array: np.ndarray, axis: int, span: float, size: int) -> np.ndarray:
    """As `_interpolate`, but linear: maps have sharp edges that would ring, and must stay positive."""
    present = array.shape[axis]
    if abs(span - present) <= 0.02:
        return _fit(array, axis, size)
    places = (np.arange(size) - size // 2) * present / span + present // 2
    below = np.floor(places).astype(int)
    share, inside = (
        values.astype(np.float32).reshape(-1, *[1] * (-1 - axis))
        for values in (places - below, (places >= -0.5) & (places < present))
    )
    lower, upper = (np.take(array, index, axis, mode="clip") for index in (below, below + 1))
    return (lower + share * (upper - lower)) * inside
