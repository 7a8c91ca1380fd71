"""Solves one slice, or one plane of a stack, and brings the image back to the units and coil weighting of the input."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from recon_core.calibration import Calibration
from recon_core.noncartesian.encoding import NonCartesianEncoding, Sampling, weighted_problem
from recon_core.solver import Outcome, Plan, solve

PUT_BACK = 1


@dataclass(frozen=True)
class Task:
    """What all planes share.

    Attributes:
        samplings: One for each contrast.
        output: (coil, virtual coil), to the coils whose root sum of squares is the image.
        replicas: Pseudo-replicas for a map of the noise, or 0.
    """

    samplings: Sequence[Sampling]
    plan: Plan
    output: np.ndarray
    wants_maps: bool = False
    replicas: int = 0


@dataclass(frozen=True)
class Plane:
    """`image` and `noise` are (contrast, y, x), and `maps` is (set, coil, y, x)."""

    image: np.ndarray
    outcome: Outcome
    residual: float
    maps: np.ndarray | None
    noise: np.ndarray | None


def solve_plane(task: Task, samples: np.ndarray, calibration: Calibration, seed: int = 0) -> Plane:
    """`samples` is (virtual coil, sample), contrast after contrast, with noise of deviation 1."""
    encoding = NonCartesianEncoding(calibration.maps(), task.samplings)
    image, outcome, residual = _image(encoding, samples, task.output, task.plan)
    maps = noise = None
    if task.wants_maps:
        maps = np.moveaxis(np.tensordot(task.output / np.abs(task.output).max(), encoding.maps, (1, 1)), 0, 1)
        maps /= np.maximum(np.linalg.norm(maps, axis=1, keepdims=True), 1e-20)
    if task.replicas:
        rng, plan = np.random.default_rng(seed), replace(task.plan, progress=None, deadline=None)
        plan = replace(plan, iterations=len(outcome.changes) or None, tolerance=0.0)
        squares = np.zeros(image.shape)
        for _ in range(task.replicas):
            added = rng.standard_normal((*samples.shape, 2), np.float32).view(np.complex64)[..., 0] / np.float32(2**0.5)
            squares += np.abs(_image(encoding, samples + added, task.output, plan)[0] - image).astype(float) ** 2
        noise = np.sqrt(squares / task.replicas).astype(np.float32)
    return Plane(image, replace(outcome, image=image), residual, maps, noise)


def _image(
    encoding: NonCartesianEncoding, samples: np.ndarray, output: np.ndarray, plan: Plan
) -> tuple[np.ndarray, Outcome, float]:
    problem, unit = weighted_problem(encoding, samples)
    outcome = solve(problem, plan)
    misfit = problem.samples - encoding.forward(outcome.image)
    size = np.abs(output).max()  # Kept out of the squares, which single precision might not hold.
    images = []
    for own, sampling, part in zip(outcome.image, encoding.samplings, encoding.ranges, strict=True):
        unexplained = misfit[:, part] * encoding.root_weights[part] / np.float32(encoding.gain)
        coil_images = encoding.coil_images(own) + PUT_BACK * sampling.transform.adjoint(unexplained)
        magnitude = np.linalg.norm(np.tensordot((output / size).astype(np.complex64), coil_images, 1), axis=0)
        images.append(magnitude * np.exp(1j * np.angle(own[0])) * np.float32(unit * size))
    return np.stack(images), outcome, float(np.linalg.norm(misfit) / np.sqrt(problem.noise_energy))
