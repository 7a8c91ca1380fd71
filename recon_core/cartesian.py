"""Reconstruction of Cartesian k-space."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from recon_core import parallel
from recon_core.calibration import Calibration, find_calibration, given_calibration, measure_noise
from recon_core.encoding import cartesian_problem
from recon_core.fourier import resize, to_image, to_kspace
from recon_core.inputs import kspace_and_counts
from recon_core.masks import needs_solver
from recon_core.result import Reconstruction
from recon_core.solver import Plan, solve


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
    """Reconstruct k-space (contrast, coil, ky, kx)."""
    plan = Plan(method, weight, iterations, tolerance, parameters or {}, deadline, progress)
    has_contrasts = np.ndim(kspace) > 3
    kspace, counts = kspace_and_counts("kspace", kspace, mask)
    shape = kspace.shape[2:]
    with parallel.working():
        whitening = measure_noise(kspace, counts, noise)
        if not needs_solver(counts):
            images = to_image(np.where(counts[:, None] > 0, kspace, 0), range(2, kspace.ndim))
            image = np.linalg.norm(np.tensordot(whitening.output, images, (1, 1)), axis=0) * np.exp(
                1j * np.angle(images.sum(axis=1))
            )
            image = image.astype(np.complex64)
            return Reconstruction(
                image if has_contrasts else image[0],
                "direct",
                whitening.level,
                whitening.source,
                kspace.shape[1],
                1,
                "none",
                0,
                "direct",
            )
        if isinstance(maps, Calibration):
            calibration = maps
        elif maps is not None:
            calibration = given_calibration(maps, kspace.shape[1], shape, whitening)
        else:
            source = (
                (kspace, counts) if reference is None else kspace_and_counts("reference", reference, None, len(shape))
            )
            calibration = find_calibration(*source, shape, whitening, virtual_coils, map_sets, phase_anchor)
        problem = cartesian_problem(kspace, counts, calibration.maps(), calibration.mixing)
        outcome = solve(problem, plan)
        image = outcome.image[:, 0] * np.float32(whitening.level)
        encoding = problem.encoding
        misfit = problem.samples - encoding.forward(outcome.image)
        back = (whitening.output @ calibration.unmixing).astype(np.complex64)
        for contrast, (sampling, part) in enumerate(zip(encoding.samplings, encoding.ranges)):
            seen = [
                encoding.normal.coil_image(outcome.image[contrast], c) + sampling.inverse(misfit[c, part])
                for c in range(encoding.coils)
            ]
            image[contrast] = np.linalg.norm(np.tensordot(back, seen, 1), axis=0) * np.exp(
                1j * np.angle(image[contrast])
            )
    residual = float(np.linalg.norm(misfit) / np.sqrt(problem.noise_energy))
    return Reconstruction(
        image if has_contrasts else image[0],
        method,
        whitening.level,
        whitening.source,
        encoding.coils,
        calibration.sets or 1,
        calibration.source,
        len(outcome.changes),
        outcome.stopped_by,
        outcome.changes,
        residual,
        whitening.warnings,
    )
