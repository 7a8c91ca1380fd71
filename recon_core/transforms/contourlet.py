"""The contourlet transform: a Laplacian pyramid, and a critically sampled directional filter bank on each level.

Every two-channel bank here is orthogonal, so the directional filter bank is orthonormal and the whole is a Parseval
frame, less than 4/3 redundant. The banks act on the spectrum, and a small inverse FFT gives each subband.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain

import numpy as np

from recon_core.transforms import cropped, padded, round_up
from recon_core.transforms.decimation import Decimation
from recon_core.transforms.meyer import frequencies, step
from recon_core.transforms.plane_fft import add_spectrum, to_planes

# Half-widths of the filters' transitions. Wider ones give shorter atoms but a denser matrix.
_PYRAMID_TRANSITION = 0.5
_FAN_TRANSITION = 0.5


class Contourlet:
    """For images of `shape` (y, x). Each of `levels`, from coarse to fine, is split into 2 ** level directions.

    A level is 2 or more. Coefficients are (contrast, set, count). The image is padded to the multiple that the
    downsampling needs, which is 128 for levels (5, 4, 4, 3).
    """

    def __init__(self, shape: tuple[int, ...], levels: Sequence[int]) -> None:
        self.shape = shape[-2:]
        self.grid = round_up(shape, max(2 ** (scale + level - 1) for scale, level in enumerate(levels[::-1])))
        self.banks = _banks(self.grid, tuple(levels))
        # Runs of equal subbands, as (count, y, x): the lowpass, then the two cones of each level.
        self.runs = [(1, self.grid[0] >> len(levels), self.grid[1] >> len(levels))]
        for scale, level in enumerate(levels, 1 - len(levels)):
            height, width, wedges = self.grid[0] >> -scale, self.grid[1] >> -scale, 2 ** (level - 1)
            self.runs += [(wedges, height // wedges, width // 2), (wedges, height // 2, width // wedges)]
        self.ends = np.cumsum([np.prod(run) for run in self.runs])

    def forward(self, image: np.ndarray) -> np.ndarray:
        coefficients = np.empty((*image.shape[:-2], self.ends[-1]), np.complex64)
        for plane in np.ndindex(image.shape[:-2]):
            spectrum, pieces = _spectrum(padded(image[plane], self.grid)).ravel(), []
            for lowpass, directions in self.banks[::-1]:
                coarse = lowpass.forward(spectrum)
                pieces.append(directions.forward(spectrum - lowpass.adjoint(coarse)))
                spectrum = coarse
            np.concatenate([spectrum, *pieces[::-1]], out=coefficients[plane])
            for run in self._runs(coefficients[plane]):
                run[...] = to_planes(run)
        return coefficients

    def adjoint(self, coefficients: np.ndarray) -> np.ndarray:
        image = np.empty((*coefficients.shape[:-1], *self.shape), np.complex64)
        for plane in np.ndindex(coefficients.shape[:-1]):
            runs = self._runs(np.ascontiguousarray(coefficients[plane], np.complex64))
            spectrum, *cones = (_spectrum(run).ravel() for run in runs)
            for level, (lowpass, directions) in enumerate(self.banks):
                detail = directions.adjoint(np.concatenate(cones[2 * level : 2 * level + 2]))
                detail += lowpass.adjoint(spectrum - lowpass.forward(detail))
                spectrum = detail
            image[plane] = cropped(to_planes(spectrum.reshape(self.grid)), self.shape)
        return image

    def subbands(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """The lowpass, then for each level the wedges of rising ω_y / ω_x and those of rising ω_x / ω_y."""
        return [band for run in self._runs(coefficients) for band in np.moveaxis(run, -3, 0)]

    def _runs(self, coefficients: np.ndarray) -> Iterator[np.ndarray]:
        for piece, run in zip(np.split(coefficients, self.ends[:-1], axis=-1), self.runs, strict=True):
            yield piece.reshape(*piece.shape[:-1], *run)


def _spectrum(planes: np.ndarray) -> np.ndarray:
    return add_spectrum(planes, np.zeros_like(planes))


@lru_cache(maxsize=2)
def _banks(grid: tuple[int, int], levels: tuple[int, ...]) -> list[tuple[Decimation, Decimation]]:
    """For each level from coarse to fine, the pyramid's lowpass and the directional filter bank."""
    banks = []
    for scale, level in enumerate(levels[::-1]):
        wy, wx = frequencies((grid[0] >> scale, grid[1] >> scale))
        lowpass = step(np.cos(wy) / _PYRAMID_TRANSITION) * step(np.cos(wx) / _PYRAMID_TRANSITION)
        wedges = 2 ** (level - 1)
        directions = chain(
            ((wedge, wedges, 2) for wedge in _wedges(wy, wx, level, first_cone=True)),
            ((wedge, 2, wedges) for wedge in _wedges(wx, wy, level, first_cone=False)),
        )
        banks.append((Decimation([(lowpass, 2, 2)]), Decimation(directions)))
    return banks[::-1]


def _wedges(across: np.ndarray, along: np.ndarray, level: int, first_cone: bool) -> Iterator[np.ndarray]:
    """Responses of the leaves of the filter tree in the cone |across| < |along|, by rising slope across / along.

    A node splits by the sign of a function t that has the periods of its lattice and changes sign at the alias that
    the downsampling adds. The channels step(t) and step(−t), one sample apart, are then orthogonal.
    """

    def descend(response: np.ndarray, index: int, count: int) -> Iterator[np.ndarray]:
        """`response` is wedge `index` of `count` between slopes −1 and 1."""
        if count == 2 ** (level - 1):
            yield response
            return
        t = np.sin(count * across - (2 * index + 1 - count) * along) * np.sin(along) / _FAN_TRANSITION
        delay = np.exp(-1j * count * across) * (np.exp(-1j * along) if count == 1 else 1)
        yield from descend(response * step(-t), 2 * index, 2 * count)
        yield from descend(response * step(t) * delay, 2 * index + 1, 2 * count)

    fan = step((np.cos(across) - np.cos(along)) / 2 / _FAN_TRANSITION)
    return descend(fan if first_cone else fan * np.exp(-1j * along), 0, 1)
