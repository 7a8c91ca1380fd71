"""Fully sampled data need no solver: one inverse FFT for each coil, one coil at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from recon_core import parallel
from recon_core.calibration import Calibration
from recon_core.coils import smooth_images
from recon_core.fourier import to_image
from recon_core.masks import compact
from recon_core.parallel import Value
from recon_core.plane import Request, output_maps, signal_to_noise, with_phase
from recon_core.whitening import Whitening


def combine_coils(
    kspace: np.ndarray, counts: np.ndarray, calibration: Calibration, whitening: Whitening, white: bool
) -> np.ndarray:
    """The root sum of squares (contrast, [z,] y, x) of k-space (contrast, coil, [kz,] ky, kx), with a phase.

    Where the noise is known to be `white`, what the other coil modes add to a pixel is left out unless it stands above
    their noise. Otherwise many coils would raise a floor that SNR units must not have.
    """
    output = whitening.output / whitening.level
    coils = np.flatnonzero(np.abs(output).any(axis=1))
    image = np.empty((len(kspace), *kspace.shape[2:]), np.complex64)
    for contrast, count, result in zip(kspace, counts, image, strict=True):
        acquired = compact(count) > 0

        def coil_image(coil: int, contrast: np.ndarray = contrast, acquired: np.ndarray = acquired) -> np.ndarray:
            mixed = np.zeros(contrast.shape[1:], np.complex64)
            for source in np.flatnonzero(output[coil]):
                values = contrast[source] if acquired.all() else np.where(acquired, contrast[source], 0)
                mixed += values * np.complex64(output[coil, source])
            return to_image(mixed, range(mixed.ndim))

        if len(output) == 1 and calibration.given is None:
            result[:] = coil_image(0) * np.float32(whitening.level)
            continue
        energy, map_energy = np.zeros((2, *result.shape), np.float32)
        matched = np.zeros_like(result)
        pairs = _in_turns(lambda coil: (coil_image(coil), _map(calibration, output, coil)), coils, result.ndim == 2)
        for seen, sensitivity in pairs:
            energy += np.abs(seen) ** 2
            map_energy += np.abs(sensitivity) ** 2
            matched += seen * sensitivity.conj()
        matched /= np.sqrt(map_energy) + np.float32(1e-30)
        if white:
            others, variance = len(coils) - 1, _noise_variance(count)
            rest = energy - np.abs(matched) ** 2
            energy -= np.where(
                rest > variance * (others + 4 * np.sqrt(others) + 2), np.float32(variance * others), rest
            )
        if calibration.given is None:
            matched *= smooth_images(_mixed_block(calibration, calibration.virtual_coil.conj()), *_grid(calibration))
        result[:] = with_phase(np.sqrt(np.maximum(energy, 0)), matched) * np.float32(whitening.level)
    return image


def direct_extras(
    image: np.ndarray, counts: np.ndarray, calibration: Calibration, whitening: Whitening, request: Request
) -> dict[str, np.ndarray]:
    """The extras of a fully sampled image, where g is 1 and the noise follows from the maps in closed form."""
    extras = {"gfactor": np.ones(image.shape, np.float32)} if "gfactor" in request.extras else {}
    output = whitening.output / whitening.level
    if "maps" in request.extras:
        extras["maps"] = output_maps(calibration.maps(), output @ calibration.unmixing)
    if {"noise", "snr"} & set(request.extras):
        # A pixel's noise is that of the coil mode along its sensitivities.
        colouring = (output @ np.linalg.pinv(whitening.matrix)).conj().T @ output
        coloured, plain = (
            sum(np.abs(_map(calibration, matrix, coil)) ** 2 for coil in range(len(matrix))) + np.float32(1e-30)
            for matrix in (colouring, output)
        )
        shares = np.reshape([_noise_variance(count) / 2 for count in counts], (-1,) + (1,) * (image.ndim - 1))
        extras["noise"] = (whitening.level * np.sqrt(shares * coloured / plain)).astype(np.float32)
        extras["snr"] = signal_to_noise(np.abs(image), extras["noise"])
    return extras


def _noise_variance(count: np.ndarray) -> float:
    """Of a pixel, for samples of unit variance before averaging."""
    values = compact(count)
    return float((1 / values[values > 0].astype(np.float32)).sum(dtype=float) / values.size)


def _map(calibration: Calibration, output: np.ndarray, coil: int) -> np.ndarray:
    """The sensitivity of one output coil, up to a factor in each pixel that all coils share."""
    weights = output[coil] @ calibration.unmixing
    if calibration.given is not None:
        return np.tensordot(weights.astype(np.complex64), calibration.given[0], 1)
    return smooth_images(_mixed_block(calibration, weights), *_grid(calibration))


def _mixed_block(calibration: Calibration, weights: np.ndarray) -> np.ndarray:
    return np.tensordot(weights.astype(np.complex64), calibration.block[0], 1)


def _grid(calibration: Calibration) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return calibration.centre, calibration.shape


def _in_turns(function: Callable[[int], Value], coils: np.ndarray, small: bool) -> Iterator[Value]:
    """`function` of each coil in order. Small images are made a few at a time; a volume has no memory to spare."""
    turn = 2 * parallel.thread_count() if small else 1
    for start in range(0, len(coils), turn):
        yield from parallel.each(function, coils[start : start + turn])
