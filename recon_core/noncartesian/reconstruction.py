"""Reconstruction of radial and spiral slices, and of stacks of them."""

import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from recon_core import parallel
from recon_core.calibration import Calibration
from recon_core.cartesian import reconstruct
from recon_core.errors import InputError, unknown_name
from recon_core.fourier import resize, to_image
from recon_core.noncartesian.calibration import calibrate_shots, supplied_calibration
from recon_core.noncartesian.encoding import samplings_of
from recon_core.noncartesian.nufft import require_finufft
from recon_core.noncartesian.plane import Plane, Task, solve_plane
from recon_core.noncartesian.shots import Shots, checked_shape, checked_shots
from recon_core.noncartesian.spokes import object_reach, widest_gap
from recon_core.result import Reconstruction
from recon_core.solver import Plan
from recon_core.whitening import choose_whitening

_EXTRAS = ("maps", "gfactor", "noise", "snr")


def reconstruct_noncartesian(
    samples: Any,
    trajectory: Any,
    shape: tuple[int, ...],
    *,
    density: Any = None,
    gradient_delays: bool = True,
    region: tuple[int, int] | None = None,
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
    """Reconstruct samples that lie off the grid. A Cartesian scan on `shape` would give the same intensities.

    Args:
        samples: ([[contrast,] coil,] [kz,] shot, sample). A stack has a centred kz axis, on the grid.
        trajectory: ([contrast,] shot, sample, [kx, ky]) in cycles per pixel, within ±0.5.
        shape: ([z,] y, x) of the image.
        density: ([contrast,] shot, sample), gridding weights on any scale. A zero leaves a sample out.
        gradient_delays: Estimate and correct them, if the shots are spokes.
        region: (y, x) of the middle part of the image that is wanted. Beyond it, pixels that the spokes show to be
            empty are not solved for, which saves time on an oversampled grid.

    The other arguments are those of `reconstruct`.
    """
    plan = Plan(method, weight, iterations, tolerance, parameters or {}, deadline, progress)
    shape, extras = checked_shape(shape), _checked_extras(extras, replicas)
    shots = checked_shots(samples, trajectory, shape, density)
    contrasts = slice(None) if np.ndim(samples) == len(shape) + 2 else 0
    coil_options: dict[str, Any] = {"virtual_coils": virtual_coils, "map_sets": map_sets, "phase_anchor": phase_anchor}
    if gridded := shots.on_grid(shape):
        kspace, counts = (array.reshape(*array.shape[:-3], *shape) for array in gridded)
        names = ("method", "weight", "iterations", "tolerance", "parameters", "deadline", "progress")
        options = {name: getattr(plan, name) for name in names} | coil_options
        options |= {"maps": maps, "noise": noise, "reference": reference, "extras": extras, "replicas": replicas}
        return _of_contrasts(reconstruct(kspace, counts, executor=executor, **options), contrasts)

    require_finufft()
    with parallel.working():
        whitening = choose_whitening(noise, shots.quiet_samples(), shots.peak())
        if gradient_delays:
            shots = shots.without_delays()
        if maps is None and reference is None:
            grid = _grid(shots, whitening.matrix, shape[-2:], region)
            calibration = calibrate_shots(shots, grid, whitening, **coil_options)
        else:
            grid = shape[-2:]
            calibration = supplied_calibration(maps, reference, shots, shape, whitening, **coil_options)
        # Partitions that are missing bring no noise to the planes, and the unitary scale depends on the grid.
        quiet = math.sqrt(len(shots.partitions()) / shots.samples.shape[2])
        output = whitening.output @ calibration.unmixing * quiet * math.sqrt(math.prod(shape[-2:]) / math.prod(grid))
        samplings = samplings_of(shots.trajectory, grid, shots.density)
        task = Task(samplings, plan, output, "maps" in extras, replicas if set(extras) - {"maps"} else 0)
        planes = _solve_planes(task, shots.mixed(calibration.mixing / quiet), calibration, executor)

    image = _joined([plane.image for plane in planes], shape)
    longest = max((plane.outcome for plane in planes), key=lambda one: (one.stopped_by == "deadline", len(one.changes)))
    acceleration = math.prod(shape) / (shots.used(0).sum() * len(shots.partitions()))
    result = Reconstruction(
        image,
        method,
        whitening.level,
        whitening.source,
        len(calibration.mixing),
        calibration.sets or 1,
        calibration.source,
        len(longest.changes),
        longest.stopped_by,
        longest.changes,
        math.sqrt(np.mean([plane.residual**2 for plane in planes])),
        (*whitening.warnings, *_coverage_warnings(shots)),
        _extras(extras, planes, image, whitening.level * math.sqrt(acceleration)),
    )
    return _of_contrasts(result, contrasts)


def _checked_extras(extras: Iterable[str], replicas: int) -> tuple[str, ...]:
    names = (extras,) if isinstance(extras, str) else tuple(extras)
    for name in names:
        if name not in _EXTRAS:
            raise unknown_name("extra", name, _EXTRAS)
    if not (isinstance(replicas, int | np.integer) and replicas >= 2):
        raise InputError(f"replicas = {replicas!r}: it must be a whole number, 2 or more.")
    return names


def _grid(shots: Shots, whitener: np.ndarray, shape: tuple[int, ...], region: Any) -> tuple[int, ...]:
    """The (y, x) to solve on: what is wanted, and all of the object, since signal outside the grid becomes streaks."""
    wanted = shape if region is None else tuple(map(min, checked_shape(region)[-2:], shape))
    centre = np.tensordot(whitener, shots.samples[0, :, shots.samples.shape[2] // 2], 1)
    reach = object_reach(centre, shots.trajectory[0])
    if reach is None:
        return shape
    # The estimate is blurred, so a slight excess proves nothing.
    sizes = (2 * extent for extent in reach)
    return tuple(
        least if size <= 1.03 * least else min(16 * math.ceil(size / 15), 2 * full)
        for size, least, full in zip(sizes, wanted, shape, strict=True)
    )


def _solve_planes(task: Task, shots: Shots, calibration: Calibration, executor: Executor | None) -> list[Plane]:
    coils, depth = shots.samples.shape[1:3]
    data = to_image(shots.samples, [2]).transpose(2, 1, 0, 3, 4).reshape(depth, coils, -1)
    if depth == 1:
        return [solve_plane(task, data[0], calibration)]
    progress, task, done = task.plan.progress, replace(task, plan=replace(task.plan, progress=None)), []

    def counted(plane: Plane) -> Plane:
        done.append(None)
        if progress:
            progress(len(done), depth)
        return plane

    if executor is None:
        return parallel.each(lambda z: counted(solve_plane(task, data[z], calibration.plane(z), z)), range(depth))
    futures = [executor.submit(solve_plane, task, data[z], calibration.plane(z), z) for z in range(depth)]
    try:
        return [counted(future.result()) for future in futures]
    finally:
        for future in futures:
            future.cancel()


def _joined(planes: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """Arrays (..., y, x) on the grid of the solve, as one array (..., *shape)."""
    stack = np.stack([resize(plane, shape[-2:]) for plane in planes], axis=-3)
    return stack.reshape(*stack.shape[:-3], *shape)


def _extras(names: tuple[str, ...], planes: list[Plane], image: np.ndarray, ideal: float) -> dict[str, np.ndarray]:
    """`ideal` is the noise of a full Cartesian scan that takes as many samples."""
    found = {}
    if "maps" in names:
        found["maps"] = _joined([plane.maps for plane in planes], image.shape[1:]).astype(np.complex64)
    if planes[0].noise is not None:
        noise = _joined([plane.noise for plane in planes], image.shape[1:])
        snr = np.divide(np.float32(2**0.5) * np.abs(image), noise, out=np.zeros_like(noise), where=noise > 0)
        found |= {"noise": noise, "gfactor": noise / np.float32(ideal), "snr": snr}
    return {name: found[name] for name in names}


def _coverage_warnings(shots: Shots) -> list[str]:
    gap = widest_gap(shots.trajectory[0])
    if gap is not None and gap > math.radians(40):
        return [f"The spokes leave a gap of {math.degrees(gap):.0f} degrees, so the image is smeared across it."]
    return []


def _of_contrasts(result: Reconstruction, contrasts: slice | int) -> Reconstruction:
    extras = {name: array if name == "maps" else array[contrasts] for name, array in result.extras.items()}
    return replace(result, image=result.image[contrasts], extras=extras)
