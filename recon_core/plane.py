"""Solves one slice or one plane of a volume, and brings the image back to the units and coil weighting of the input."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Protocol, cast

import numpy as np

from recon_core import parallel
from recon_core.calibration import Calibration
from recon_core.combination import root_sum_of_squares
from recon_core.errors import InputError, unknown_name
from recon_core.fit import Fit, central_energies
from recon_core.problem import Encoding, Problem
from recon_core.result import Reconstruction
from recon_core.solver import Plan, solve
from recon_core.whitening import Whitening

EXTRAS = ("maps", "gfactor", "noise", "snr")
# Replicas add this share of the noise: enough to probe the denoiser's gains, too little to change them.
_PROBE = 0.3


class CoilEncoding(Encoding, Protocol):
    """An encoding whose samples are (coil, sample), and which can show each coil's image."""

    def coil_images(self, image: np.ndarray, contrast: int, samples: np.ndarray) -> np.ndarray:
        """S x (coil, y, x) of one contrast (set, y, x), plus the plain image of that contrast's part of `samples`."""


@dataclass(frozen=True)
class Request:
    """What is wanted of each plane. The fields are the arguments of `recon_core.reconstruct`."""

    plan: Plan
    extras: Iterable[str] = ()
    replicas: int = 32

    def __post_init__(self) -> None:
        object.__setattr__(self, "extras", (self.extras,) if isinstance(self.extras, str) else tuple(self.extras))
        for name in self.extras:
            if name not in EXTRAS:
                raise unknown_name("extra", name, EXTRAS)
        if not (isinstance(self.replicas, Integral) and self.replicas >= 2):
            raise InputError(f"replicas = {self.replicas!r}: it must be a whole number, 2 or more.")


@dataclass(frozen=True)
class Plane:
    """A complex64 image (contrast, y, x), with the fields of `Reconstruction` that each plane has for itself."""

    image: np.ndarray
    fit: Fit
    map_sets: int
    changes: tuple[float, ...]
    stopped_by: str
    extras: dict[str, np.ndarray] = field(default_factory=dict)


def solve_plane(
    problem: Problem,
    output: np.ndarray,
    request: Request,
    seed: int = 0,
    deviation: np.ndarray | float = 1.0,
    restore_all: bool = False,
) -> Plane:
    """Solve, and make the image with the extras "noise" and "snr" if they are wanted.

    Args:
        problem: Its encoding is a `CoilEncoding`.
        output: (coil, virtual coil), to the coils whose root sum of squares is the image.
        deviation: The noise of each sample (sample,), where weights have made it uneven.
        restore_all: Put back all that the model missed, noise included.
    """
    floor = 0.0 if restore_all else deviation**2
    plane = _solved(problem, output, request.plan, floor)
    if not {"noise", "snr"} & set(request.extras):
        return plane

    # Pseudo-replicas (Robson et al., Magn Reson Med 60:895, 2008), through the very same iterations.
    plan = replace(request.plan, progress=None, deadline=None)
    if plane.stopped_by in ("iterations", "tolerance"):
        plan = replace(plan, iterations=len(plane.changes), tolerance=0.0)
    magnitude, unit = np.abs(plane.image), np.abs(output).max()
    variance = np.zeros(magnitude.shape)
    for replica in range(request.replicas):
        added = white_noise(problem.samples.shape, (seed, replica)) * np.float32(_PROBE * deviation)
        other = _solved(replace(problem, samples=problem.samples + added), output, plan, floor)
        variance += ((np.abs(other.image) - magnitude) / unit) ** 2
    noise = (np.sqrt(variance / request.replicas) * unit / _PROBE).astype(np.float32)
    return replace(plane, extras={"noise": noise, "snr": signal_to_noise(magnitude, noise)})


def summarise(
    planes: list[Plane],
    join: Callable[[list[np.ndarray]], np.ndarray],
    request: Request,
    calibration: Calibration,
    whitening: Whitening,
) -> Reconstruction:
    """One result from all planes. `join` makes one array of an array (..., y, x) from each."""
    fit = sum((plane.fit for plane in planes[1:]), planes[0].fit)
    longest = max(planes, key=lambda plane: (plane.stopped_by == "deadline", len(plane.changes)))
    sets = max(plane.map_sets for plane in planes)
    extras = {}
    for name in request.extras:
        arrays = [plane.extras[name] for plane in planes]
        if name == "maps":
            arrays = [np.pad(maps, [(0, sets - len(maps))] + [(0, 0)] * 3) for maps in arrays]
        extras[name] = join(arrays)
    return Reconstruction(
        image=join([plane.image for plane in planes]),
        method=request.plan.method,
        noise=whitening.level,
        noise_source=whitening.source,
        coils=len(calibration.mixing),
        map_sets=sets,
        map_source=calibration.source,
        iterations=len(longest.changes),
        stopped_by=longest.stopped_by,
        changes=longest.changes,
        residual=fit.residual,
        warnings=(*whitening.warnings, *fit.warnings()),
        extras=extras,
    )


def white_noise(shape: tuple[int, ...], seed: tuple[int, ...]) -> np.ndarray:
    """Seeded complex64 noise of deviation 1."""
    pairs = np.random.default_rng(seed).standard_normal((*shape, 2), np.float32)
    return pairs.view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def signal_to_noise(magnitude: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Their ratio, and 0 where no noise reaches the image."""
    return np.divide(magnitude, noise, out=np.zeros_like(noise), where=noise > 0)


def output_maps(maps: np.ndarray, output: np.ndarray) -> np.ndarray:
    """Maps (set, virtual coil, ...) as the coils of `output` see them, with the same norm in each pixel."""
    mixed = np.stack([np.tensordot((output / np.abs(output).max()).astype(np.complex64), one, 1) for one in maps])
    norms = [np.linalg.norm(array, axis=1, keepdims=True) for array in (maps, mixed)]
    return mixed * (norms[0] / np.maximum(norms[1], np.float32(1e-20)))


def _solved(problem: Problem, output: np.ndarray, plan: Plan, floor: np.ndarray | float) -> Plane:
    encoding = cast(CoilEncoding, problem.encoding)
    outcome = solve(problem, plan)
    encoding.normal.release()
    misfit = encoding.forward(outcome.image)
    np.subtract(problem.samples, misfit, out=misfit)
    energies = _energies(misfit)
    fit = Fit(problem.energy, float(energies.sum(dtype=float)), problem.noise_energy, *central_energies(outcome.image))

    # What the model missed goes back in wherever it stands above the noise, so that wrong maps hide no anatomy.
    reach = 32 // len(misfit)
    local = np.convolve(
        np.pad(energies, reach, "edge"), np.full(2 * reach + 1, 1 / (2 * reach + 1), np.float32), "valid"
    )
    noise = np.float32(len(misfit) * floor)
    misfit *= np.maximum(local - noise, 0) / np.maximum(local, np.float32(1e-20))

    image = outcome.image[:, 0].copy()

    def combine(contrast: int) -> None:
        root_sum_of_squares(encoding.coil_images(outcome.image[contrast], contrast, misfit), output, image[contrast])

    parallel.each(combine, range(len(image)))
    return Plane(image, fit, outcome.image.shape[1], outcome.changes, outcome.stopped_by)


def _energies(samples: np.ndarray) -> np.ndarray:
    """|samples|² of complex64 (coil, sample), summed over coils."""
    pairs = np.ascontiguousarray(samples).view(np.float32)
    squares = np.einsum("cs,cs->s", pairs, pairs)
    return squares[::2] + squares[1::2]
