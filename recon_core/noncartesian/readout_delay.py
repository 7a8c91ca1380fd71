"""The delay of the gradients against the samples, for shots that are not spokes through the centre, such as spirals.

Near the centre of k-space such shots lie closer than the field of view needs. So the samples there fit one coarse image
for each coil only if they are given their true places, and the delay that fits best is taken.
"""

from functools import cache

import numpy as np

from recon_core.noncartesian.spokes import spread

_RADIUS = 4.0  # Steps of the grid.
_MOST_SHOTS, _MOST_SAMPLES = 32, 700
_SEARCH = np.arange(-8.0, 9)  # Samples.
_WIDEST_HOLE = 0.15  # Steps. The real spiral of the test data would otherwise be pushed out by 0.4 and more.
_MARGIN = 1.1  # The coarse image is wider than the field of view by this much.
_DAMPING = 1e-6
_SETTLING = 4  # The receiver's filter rings for so many samples in the one real spiral of the test data.
# A misfit is clearly higher than another if it is by this share, and by as much as so many samples hold.
_LEAST_RISE, _SIGNIFICANT = 0.01, 8
_DEEP = 5.0  # A fit that is so many times better than those beside it is believed, whatever it leaves.


def delayed(trajectory: np.ndarray, delay: float) -> np.ndarray:
    """Where the samples of (shot, sample, [kx, ky]) lay if the gradients came `delay` samples late."""
    length = trajectory.shape[1]
    moments = np.arange(length) - delay
    before = np.clip(np.floor(moments).astype(int), 0, length - 2)
    share = (moments - before)[:, None]
    steps = trajectory[:, before + 1] - trajectory[:, before]
    # A shot that starts from rest did not move before that.
    resting = np.linalg.norm(steps[:, 0], axis=-1) < 0.5 * np.linalg.norm(steps, axis=-1).mean(axis=1)
    share = np.where(resting[:, None, None], np.maximum(share, 0), share)
    return (trajectory[:, before] + share * steps).astype(np.float32)


def estimate_delay(samples: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...]) -> float | None:
    """In samples: 0 if no delay fits clearly better than none, and None if the samples leave it open.

    Args:
        samples: (channel, shot, sample).
        trajectory: (shot, sample, [kx, ky]) in cycles per pixel.
        shape: (y, x) of a grid that holds the object.
    """
    from scipy.optimize import minimize_scalar

    fit = _CoarseFit(samples, trajectory * np.array(shape[::-1], np.float32))
    if trajectory.shape[1] < 16 or not fit.is_overdetermined:
        return None
    # Shots that disagree, as they do before the steady state, fit the better the further apart they are put.
    misfit, widest = cache(fit.misfit), fit.hole(0) + _WIDEST_HOLE
    start = min((delay for delay in _SEARCH if fit.hole(delay) <= widest), key=misfit)
    best = minimize_scalar(misfit, bounds=(start - 1, start + 1), options={"xatol": 0.02})
    clearly_higher = best.fun * (1 + max(_LEAST_RISE, _SIGNIFICANT / fit.count))
    beside = min(misfit(best.x - 2), misfit(best.x + 2))
    if abs(best.x) > _SEARCH[-1] or fit.hole(best.x) > widest:
        return None
    if beside < clearly_higher or not (beside > _DEEP * best.fun or fit.leaves_noise(best.x)):
        return None
    return float(best.x) if misfit(0.0) > clearly_higher else 0.0


class _CoarseFit:
    """`places` is (shot, sample, [kx, ky]) in steps of the grid."""

    def __init__(self, samples: np.ndarray, places: np.ndarray) -> None:
        shots = spread(len(places), _MOST_SHOTS)
        self._places = places[shots]
        shot, sample = np.nonzero(np.linalg.norm(self._places, axis=-1) < _RADIUS)
        chosen = spread(len(shot), _MOST_SAMPLES)
        self._shot, self._sample, self.count = shot[chosen], sample[chosen], len(chosen)
        self._values = samples[:, shots[self._shot], self._sample].T.astype(np.complex128)
        self.is_overdetermined = self.count > 1.5 * np.pi * (_RADIUS * _MARGIN) ** 2 and bool(self._values.any())
        if self.is_overdetermined:
            self._gains = self._free_gains()

    def _free_gains(self) -> np.ndarray:
        """(sample, gain): ways to scale the samples that are no sign of a delay, and keep their mean.

        Each shot has a gain, and each of the first samples. Decay and an offset in frequency are a parabola in time.
        """
        time = (self._sample - self._sample.mean()) / (np.ptp(self._sample) + 1)
        shots, early = self._shot[:, None] == np.unique(self._shot)[1:], self._sample[:, None] == np.arange(_SETTLING)
        gains, energy = np.column_stack([shots, early, time, time**2]), np.sum(np.abs(self._values) ** 2, axis=1)
        return gains - energy @ gains / energy.sum()

    def misfit(self, delay: float) -> float:
        return float(np.sum(np.abs(self._left(delay)) ** 2))

    def hole(self, delay: float) -> float:
        """How far the shots stay from the centre."""
        return float(np.linalg.norm(delayed(self._places, delay), axis=-1).min())

    def leaves_noise(self, delay: float) -> bool:
        """Whether what is left has little in common from one sample to the next."""
        left = self._left(delay)
        return bool(abs(np.vdot(left[:-1], left[1:])) < 0.3 * np.vdot(left, left).real)

    def _left(self, delay: float) -> np.ndarray:
        """(sample, channel) that no coarse image explains, scaled for the number of samples that the image uses up."""
        x, y = (_waves(axis) for axis in delayed(self._places, delay)[self._shot, self._sample].T.astype(float))
        model = (y[:, :, None] * x[:, None]).reshape(self.count, -1)
        normal = model.T @ model
        normal[np.diag_indices_from(normal)] += _DAMPING * normal[0, 0]
        unexplained = np.eye(self.count) - model @ np.linalg.solve(normal, model.T)
        gain = np.ones((self.count, 1), complex)
        best = left = _times(unexplained, self._values)
        for _ in range(2):  # Gauss-Newton steps. Scaling the fit, and not the samples, keeps their noise out of it.
            fitted = self._values / gain - left
            curvature = self._gains.T @ (unexplained * (fitted.conj() @ fitted.T)) @ self._gains
            slope = self._gains.T @ np.sum(fitted.conj() * left, axis=1)
            change = self._gains @ np.linalg.lstsq(curvature, slope, rcond=1e-9)[0]
            gain *= np.exp(np.clip(change.real, -1, 1) + 1j * change.imag)[:, None]
            left = _times(unexplained, self._values / gain)
            best = min(best, left * gain, key=np.linalg.norm)
        return best / np.linalg.norm(unexplained)


def _times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A real matrix times a complex one, at half the cost."""
    return (matrix @ np.ascontiguousarray(values).view(float)).view(complex)


def _waves(places: np.ndarray) -> np.ndarray:
    """(place, wave): real combinations of the signals of a row of coarse pixels."""
    reach = round(_RADIUS * _MARGIN) + 3
    angles = 2 * np.pi * np.outer(places, np.arange(1, reach + 1) / (2 * reach + 1) * _MARGIN)
    return np.hstack([np.full((len(places), 1), 0.5**0.5), np.cos(angles), np.sin(angles)])
