"""Reconstruction of Cartesian k-space: the noise, then the coils, then the solve."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from recon_core import parallel
from recon_core.calibration import Calibration, find_calibration, given_calibration, measure_noise
from recon_core.direct import reconstruct_directly
from recon_core.encoding import cartesian_problem, typical_count
from recon_core.errors import InputError
from recon_core.fourier import to_image
from recon_core.gfactor import gfactor_of_lines, sampled_gfactor
from recon_core.inputs import kspace_and_counts
from recon_core.masks import needs_solver, whole_lines
from recon_core.plane import Plane, Request, output_maps, solve_plane, summarise
from recon_core.result import Reconstruction
from recon_core.solver import Plan
from recon_core.volume import solve_planes
from recon_core.whitening import Whitening


def reconstruct(
    kspace: Any,
    mask: Any = None,
    *,
    method: str = "auto",
    maps: Any = None,
    noise: Any = None,
    reference: Any = None,
    weight: float = 1.0,
    iterations: int | None = None,
    tolerance: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    deadline: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    virtual_coils: int | None = None,
    map_sets: int | None = None,
    phase_anchor: np.ndarray | None = None,
    extras: Iterable[str] = (),
    replicas: int = 32,
    executor: Executor | None = None,
) -> Reconstruction:
    """Reconstruct one slice or volume, with all its contrasts together. The inputs are never modified.

    Args:
        kspace: Centred (contrast, coil, [kz,] ky, kx), or (coil, ky, kx), or (ky, kx).
        mask: True where sampled, or the number of averages that `kspace` is the mean of. It broadcasts to
            (contrast, [kz,] ky, kx). By default, what is zero in every coil was not sampled.
        method: "auto", "sense", "bivariate", "flpadmm", "fcsa-mt", "lasal" or "contourlet-adm".
        maps: Sensitivities ([set,] coil, [z,] y, x), whose norm in each pixel is ignored, or a `Calibration`.
        noise: The deviation of one complex sample, which leaves the image in the units of the input; or a covariance
            (coil, coil) or noise samples (coil, sample), which bring it to SNR units. By default, from the data.
        reference: Separate calibration k-space, as for `calibrate`.
        weight: Multiplies the regularisation that follows from the noise.
        iterations: The most to do. Each method has its default.
        tolerance: Stop once an iteration changes the image by less than this share of its norm.
        parameters: The method's own, by name.
        deadline: Seconds after which the latest iterate is returned.
        progress: Told the iterations, or the planes of a volume, done and expected.
        virtual_coils: Coils to keep. By default, those that hold signal.
        map_sets: 1 or 2. By default, 2 where the anatomy folds over.
        phase_anchor: Weights (coil,) whose sum of the coils has about zero phase. Slices that share them agree.
        extras: Any of "maps", "gfactor", "noise" and "snr", for `Reconstruction.extras`.
        replicas: Pseudo-replicas for those extras.
        executor: Where to solve the planes of a volume, if not in this process.

    Raises:
        InputError: An argument cannot be used, or several undersampled coils come with nothing to calibrate from.
        SolveError: The method diverged.
    """
    request = Request(
        Plan(method, weight, iterations, tolerance, parameters or {}, deadline, progress), extras, replicas
    )
    data, counts = kspace_and_counts("kspace", kspace, mask)
    coil_count, shape, to_unfold = data.shape[1], data.shape[2:], needs_solver(counts)

    with parallel.working():
        whitening = measure_noise(data, counts, noise)
        if isinstance(maps, Calibration):
            calibration = maps.for_scan(coil_count, shape, whitening)
        elif maps is not None:
            calibration = given_calibration(maps, coil_count, shape, whitening)
        else:
            source = (data, counts) if reference is None else _checked_reference(reference, coil_count, len(shape))
            calibration = find_calibration(
                source[0], source[1], shape, whitening, virtual_coils, map_sets, phase_anchor, to_unfold=to_unfold
            )

        if to_unfold:
            result = _unfold(data, counts, calibration, whitening, request, executor)
        else:
            result = reconstruct_directly(data, counts, calibration, whitening, request, white=noise is not None)
    return result if np.ndim(kspace) > 3 else result.only_contrast()


def _checked_reference(reference: Any, coil_count: int, axes: int) -> tuple[np.ndarray, np.ndarray]:
    kspace, counts = kspace_and_counts("reference", reference, None, axes)
    if kspace.shape[1] != coil_count:
        raise InputError(f"reference has {kspace.shape[1]} coils, but kspace has {coil_count}.")
    return kspace, counts


def _unfold(
    kspace: np.ndarray,
    counts: np.ndarray,
    calibration: Calibration,
    whitening: Whitening,
    request: Request,
    executor: Executor | None,
) -> Reconstruction:
    gain = np.sqrt(typical_count(counts))
    mixing, output = calibration.mixing * gain, whitening.output @ calibration.unmixing / gain
    if kspace.ndim == 4:
        planes = [_solve_slice(kspace, counts, calibration, mixing, output, request)]
        return summarise(planes, lambda arrays: arrays[0], request, calibration, whitening)

    axis, lines, ranges = _fully_sampled_axis(counts)
    calibration = calibration.with_last_axis(axis)
    hybrid = [
        _along_readout(np.moveaxis(contrast, 1 + axis, -1), sampled > 0, columns, mixing)
        for contrast, sampled, columns in zip(kspace, lines, ranges, strict=True)
    ]
    planes = solve_planes(
        _solve_lines,
        lambda x: ([values[x] for values in hybrid], lines, calibration.plane(x), output),
        len(hybrid[0]),
        request,
        executor,
    )
    return summarise(planes, lambda arrays: np.stack(arrays, axis=axis - 3), request, calibration, whitening)


def _fully_sampled_axis(counts: np.ndarray) -> tuple[int, np.ndarray, list[slice]]:
    """The axis of (z, y, x) along which whole lines were acquired, with the result of `whole_lines` for it."""
    for axis in (2, 0, 1):
        if lines := whole_lines(np.moveaxis(counts, 1 + axis, -1)):
            return axis, *lines
    raise InputError("mask is undersampled along all three axes: a volume must be sampled in whole lines along one.")


def _along_readout(kspace: np.ndarray, sampled: np.ndarray, columns: slice, mixing: np.ndarray) -> np.ndarray:
    """The sampled lines of (coil, kz, ky, kx) as (x, virtual coil, line), made a few lines at a time."""
    where, width = np.nonzero(sampled), kspace.shape[-1]
    hybrid = np.empty((width, len(mixing), len(where[0])), np.complex64)

    def convert(start: int) -> None:
        chunk = slice(start, start + 64)
        lines = np.zeros((len(mixing), len(where[0][chunk]), width), np.complex64)
        acquired = kspace[:, where[0][chunk], where[1][chunk], columns]
        lines[..., columns] = np.tensordot(mixing.astype(np.result_type(acquired, np.complex64)), acquired, 1)
        hybrid[..., chunk] = np.moveaxis(to_image(lines, [-1]), -1, 0)

    parallel.each(convert, range(0, len(where[0]), 64))
    return hybrid


def _solve_lines(
    values: list[np.ndarray],
    counts: np.ndarray,
    calibration: Calibration,
    output: np.ndarray,
    request: Request,
    seed: int,
) -> Plane:
    """One plane of a volume, from each contrast's sampled values (virtual coil, line)."""
    kspace = np.zeros((len(values), len(values[0]), *counts.shape[1:]), np.complex64)
    for contrast, count, sampled in zip(kspace, counts, values, strict=True):
        contrast[:, count > 0] = sampled
    return _solve_slice(kspace, counts, calibration, None, output, request, seed)


def _solve_slice(
    kspace: np.ndarray,
    counts: np.ndarray,
    calibration: Calibration,
    mixing: np.ndarray | None,
    output: np.ndarray,
    request: Request,
    seed: int = 0,
) -> Plane:
    problem = cartesian_problem(kspace, counts, calibration.maps_as_found(), mixing)
    plane = solve_plane(problem, output, request, seed)
    extras = dict(plane.extras)
    if "maps" in request.extras:
        extras["maps"] = output_maps(problem.encoding.normal.maps.plain(), output)
    if "gfactor" in request.extras:
        maps, lines = problem.encoding.normal.maps.plain(), whole_lines(counts)
        extras["gfactor"] = (
            gfactor_of_lines(maps, lines[0]) if lines else sampled_gfactor(problem, maps, request.replicas, seed)
        )
    return replace(plane, extras=extras)
