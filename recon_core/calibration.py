"""From the centre of k-space to virtual coils and their sensitivities."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from recon_core import coils, espirit, parallel
from recon_core.coil_tiles import CoilTiles
from recon_core.errors import InputError
from recon_core.fourier import last_axes
from recon_core.inputs import finite, kspace_and_counts
from recon_core.masks import calibration_block, compact
from recon_core.noise import outer_rings, outer_samples
from recon_core.phase import COARSE, PhaseReference, find_reference
from recon_core.whitening import Whitening, choose_whitening, given_whitening

LARGEST_BLOCK = 32
_SMALLEST_BLOCK = 4
# Where the edge is pure noise, the null space of the centre shows at least this share of its level.
_NULL_LEVEL = 0.6
_SMALLEST_FOR_ESPIRIT = 8


@dataclass(frozen=True)
class Calibration:
    """The coils of one slice or volume, as found by `calibrate`. Pass it to `reconstruct` as `maps`.

    Attributes:
        shape: ([z,] y, x) of the image.
        mixing: (virtual coil, coil), which whitens and compresses.
        unmixing: (coil, virtual coil), its inverse on the coils that were kept.
        block: The calibration data in virtual coils, (contrast, virtual coil, [kz,] ky, kx).
        centre: The index of zero frequency in `block`.
        phase: What zero phase means.
        source: "espirit", "low-resolution", "given" or "none".
        sets: Sets of maps. In a volume, None leaves the choice to each plane.
        lags: The ESPIRiT operator of a slice. A plane of a volume finds its own when asked for its maps.
        given: The caller's own maps (set, virtual coil, [z,] y, x).
    """

    shape: tuple[int, ...]
    mixing: np.ndarray
    unmixing: np.ndarray
    block: np.ndarray
    centre: tuple[int, ...]
    phase: PhaseReference
    source: str
    sets: int | None = 1
    lags: np.ndarray | None = None
    given: np.ndarray | None = None

    def maps(self) -> np.ndarray:
        """The sensitivities of the virtual coils, complex64 (set, virtual coil, [z,] y, x)."""
        maps = self.maps_as_found()
        return maps.plain() if isinstance(maps, CoilTiles) else maps

    def maps_as_found(self) -> np.ndarray | CoilTiles:
        """The same in either layout. The solver takes both, and tiles spare it two copies."""
        if self.given is not None:
            return self.given
        if self.source == "espirit" and len(self.shape) == 2:
            lags, sets = self._operator()
            seen = coils.presence(self.block, self.centre, self.shape)
            maps = espirit.sensitivities(lags, self.shape, sets, self.phase.weights, seen)
            return maps if self.phase.field is None else self.phase.turn(maps.plain())
        if len(self.mixing) == 1:
            return np.ones((1, 1, *self.shape), np.complex64)
        return self.phase.turn(coils.ratio_maps(coils.smooth_images(self.block, self.centre, self.shape)))

    def for_scan(self, coil_count: int, shape: tuple[int, ...], whitening: Whitening) -> "Calibration":
        """Checked against a scan, and scaled to its noise, which need not be that of the reference."""
        if (self.mixing.shape[1], self.shape) != (coil_count, shape):
            raise InputError(
                f"maps is the calibration of {self.mixing.shape[1]} coils and {self.shape} pixels, "
                f"but kspace has {coil_count} coils and {shape}."
            )
        gain = np.linalg.norm(self.mixing @ np.linalg.pinv(whitening.matrix)) / np.sqrt(len(self.mixing))
        return replace(self, mixing=self.mixing / gain, unmixing=self.unmixing * gain)

    def with_last_axis(self, axis: int) -> "Calibration":
        """With one axis of (z, y, x) moved to the end, so that `plane` cuts across it."""
        order = [other for other in range(3) if other != axis] + [axis]
        shape = tuple(self.shape[index] for index in order)
        if self.given is not None:
            return replace(self, shape=shape, given=np.moveaxis(self.given, 2 + axis, -1))
        centre = tuple(self.centre[index] for index in order)
        return replace(
            self,
            shape=shape,
            block=np.moveaxis(self.block, 2 + axis, -1),
            centre=centre,
            phase=self.phase.with_last_axis(axis),
        )

    def plane(self, x: int) -> "Calibration":
        """The calibration of the (z, y) plane at one position along the readout of a volume."""
        if self.given is not None:
            return replace(self, shape=self.shape[:2], given=self.given[..., x])
        # A smooth window along kx pools neighbouring planes, so the maps change gradually from one to the next.
        frequencies = np.arange(self.block.shape[-1]) - self.centre[-1]
        window = np.cos(np.pi * frequencies / (2 * np.abs(frequencies).max(initial=0) + 2))
        waves = window * np.exp(2j * np.pi * frequencies * (x - self.shape[2] // 2) / self.shape[2])
        block = self.block @ (waves / np.linalg.norm(window)).astype(np.complex64)
        return replace(
            self, shape=self.shape[:2], block=block, centre=self.centre[:2], phase=self.phase.plane(x, self.shape[2])
        )

    def _operator(self) -> tuple[np.ndarray, int]:
        lags = espirit.convolution(self.block) if self.lags is None else self.lags
        return lags, self.sets or 1 + espirit.folds_over(lags)


def calibrate(
    reference: Any,
    mask: Any = None,
    *,
    shape: tuple[int, ...],
    noise: Any = None,
    virtual_coils: int | None = None,
    map_sets: int | None = None,
    phase_anchor: np.ndarray | None = None,
) -> Calibration:
    """Compress the coils and estimate their sensitivities, once for any number of reconstructions.

    Args:
        reference: Centred k-space ([contrast,] coil, [kz,] ky, kx) of any size, over the image's field of view.
        shape: ([z,] y, x) of the image.

    The other arguments are those of `reconstruct`.
    """
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(f"shape = {shape}: it must be ([z,] y, x).")
    kspace, counts = kspace_and_counts("reference", reference, mask, len(shape))
    with parallel.working():
        if noise is None and kspace.shape[-1] < 0.6 * shape[-1]:
            # The edge of a short reference is all signal, but its patches leave room for the noise to show.
            noise = espirit.noise_level(_central_block(kspace, counts)[0]) or None
        whitening = measure_noise(kspace, counts, None) if noise is None else given_whitening(noise, kspace.shape[1])
        return find_calibration(kspace, counts, tuple(shape), whitening, virtual_coils, map_sets, phase_anchor)


def measure_noise(kspace: np.ndarray, counts: np.ndarray, noise: Any) -> Whitening:
    """The whitening of one average of checked k-space."""
    middle = tuple(slice(max(size // 2 - 4, 0), size // 2 + 5) for size in kspace.shape[2:])
    peak = np.abs(np.where(counts[:, None][last_axes(middle)] > 0, kspace[last_axes(middle)], 0)).max()
    whitening = choose_whitening(
        noise, outer_samples(kspace, counts), float(peak), lambda: outer_rings(kspace[0], counts[0])
    )
    if noise is not None or kspace.shape[1] < 3:
        return whitening

    # At a high SNR even the edge of k-space is signal. Then what is null in the patches of the centre says more.
    block = _central_block(kspace, counts)[0]
    if min(block.shape[2:]) < _SMALLEST_FOR_ESPIRIT:
        return whitening
    white = np.moveaxis(np.tensordot(whitening.matrix, block[:1], (1, 1)), 0, 1)
    share = espirit.noise_level(white) * np.sqrt(counts[(0, *(size // 2 for size in kspace.shape[2:]))] or 1)
    factor = float(np.clip(share / _NULL_LEVEL, 0.02, 1))
    return replace(whitening, matrix=whitening.matrix / factor, level=whitening.level * factor)


def find_calibration(
    kspace: np.ndarray,
    counts: np.ndarray,
    shape: tuple[int, ...],
    whitening: Whitening,
    virtual_coils: int | None = None,
    map_sets: int | None = None,
    phase_anchor: np.ndarray | None = None,
    *,
    to_unfold: bool = True,
) -> Calibration:
    """`calibrate` for checked input. Unless the maps are `to_unfold` with, any block will do and all coils are kept."""
    _check_counts(virtual_coils, map_sets)
    block, centre = _central_block(kspace, counts)
    sizes = [size for size, full in zip(block.shape[2:], shape, strict=True) if size < full]
    smallest = min(sizes, default=LARGEST_BLOCK)
    if to_unfold and kspace.shape[1] > 1 and smallest < _SMALLEST_BLOCK:
        found_size = " x ".join(map(str, block.shape[2:]))
        raise InputError(
            f"There is no calibration data: the fully sampled centre of k-space is {found_size}"
            f" samples, and coil maps need at least {_SMALLEST_BLOCK} along each axis. "
            "Acquire reference lines, or supply a reference scan or maps."
        )

    alive = np.abs(whitening.matrix).any(axis=1)
    white = np.moveaxis(np.tensordot(whitening.matrix[alive], block, (1, 1)), 0, 1)
    count = virtual_coils if to_unfold else int(alive.sum())
    components = coils.compression(np.moveaxis(white, 1, 0).reshape(white.shape[1], -1), 1.0, count)
    if len(components) == 1:
        components = components * np.exp(-1j * np.angle(components[0, np.abs(components).argmax()]))
    mixing = components @ whitening.matrix[alive]
    unmixing = np.linalg.pinv(whitening.matrix[alive]) @ components.conj().T
    block = np.moveaxis(np.tensordot(components, white, (1, 1)), 0, 1).astype(np.complex64)

    anchor = np.ones(kspace.shape[1]) if phase_anchor is None else finite("phase_anchor", phase_anchor)
    if anchor.shape != kspace.shape[1:2]:
        raise InputError(f"phase_anchor has the shape {anchor.shape}: it must have one value for each coil.")
    coarse = coils.smooth_images(block[0], centre, (COARSE,) * len(shape))
    phase = find_reference(coarse, coils.smooth_noise(block[:1]), unmixing.conj().T @ anchor)
    source = "espirit" if to_unfold and smallest >= _SMALLEST_FOR_ESPIRIT else "low-resolution"
    source = "none" if len(mixing) == 1 else source
    found = Calibration(shape, mixing, unmixing, block, centre, phase, source, map_sets if source == "espirit" else 1)
    if source != "espirit" or len(shape) == 3:
        return found
    lags, sets = found._operator()
    return replace(found, lags=lags, sets=sets)


def given_calibration(maps: Any, coil_count: int, shape: tuple[int, ...], whitening: Whitening) -> Calibration:
    """The caller's own maps ([set,] coil, [z,] y, x), whitened and scaled to unit norm in each pixel."""
    maps = finite("maps", maps)
    if maps.ndim > len(shape) + 2 or maps[(None,) * (len(shape) + 2 - maps.ndim)].shape[1:] != (coil_count, *shape):
        raise InputError(
            f"maps has the shape {maps.shape}: it must be ([set,] {', '.join(map(str, (coil_count, *shape)))})."
        )
    if not maps.any():
        raise InputError("maps is all zero.")
    maps = maps[(None,) * (len(shape) + 2 - maps.ndim)] / np.abs(maps).max()
    matrix = whitening.matrix / np.abs(whitening.matrix).max()
    white = np.moveaxis(np.tensordot(matrix.astype(np.complex64), maps, (1, 1)), 0, 1).astype(np.complex64)
    for index, one in enumerate(white):
        for earlier in white[:index]:
            one -= earlier * (earlier.conj() * one).sum(axis=0)
        norm = np.linalg.norm(one, axis=0)
        one *= np.divide(1, norm, out=np.zeros_like(norm), where=norm > 1e-6)
    nothing = np.zeros(0)
    unmixing = np.linalg.pinv(whitening.matrix)
    return Calibration(
        shape, whitening.matrix, unmixing, nothing, (), PhaseReference(nothing), "given", len(white), given=white
    )


def _check_counts(virtual_coils: int | None, map_sets: int | None) -> None:
    if virtual_coils is not None and not (isinstance(virtual_coils, Integral) and virtual_coils >= 1):
        raise InputError(f"virtual_coils = {virtual_coils!r}: it must be a whole number, 1 or more.")
    if map_sets not in (None, 1, 2):
        raise InputError(f"map_sets = {map_sets!r}: it must be 1 or 2.")


def _central_block(kspace: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """The largest fully sampled centre, from each contrast that has all of it, and the index of zero frequency."""
    grid = kspace.shape[2:]
    near = tuple(slice(max(size // 2 - LARGEST_BLOCK, 0), size // 2 + LARGEST_BLOCK + 1) for size in grid)
    sampled = counts[last_axes(near)] > 0
    boxes = [calibration_block(one, (LARGEST_BLOCK,) * len(grid)) for one in sampled[: len(compact(counts))][:4]]
    box = max(boxes, key=lambda box: (min(side.stop - side.start for side in box), sampled[0][box].size))
    complete = sampled[last_axes(box)].reshape(len(sampled), -1).all(axis=1)
    centre = tuple(size // 2 - side.start for size, side in zip(sampled.shape[1:], box, strict=True))
    return kspace[last_axes(near)][last_axes(box)][complete], centre
