"""Gradient delays of radial scans, from the spokes themselves.

Two spokes must agree where they cross, as in RING (Rosenzweig et al., Magn Reson Med 81:1898, 2019). Here the few
unknowns are fitted to all crossings at once, which also serves a single coil, few spokes and any order of angles.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from recon_core.noncartesian.spokes import Spokes, cross, find_spokes, spread

_FINE = 16  # Spokes are interpolated to this many points a sample.
_MOST_CROSSINGS = 400
_SEARCH = np.arange(-8, 8.1, 0.5)  # Samples.
# A model is believed if it leaves less than this share of the disagreement that a simpler one left.
_WORTHWHILE = 0.7
_WORST_FIT = 0.1  # Beyond this squared difference over squared sum, the spokes do not agree anywhere.


@dataclass(frozen=True)
class SpokeErrors:
    """What delays and eddy currents do to a spoke along the unit vector n (Moussavi et al., MRM 71:308, 2014).

    Attributes:
        delay: Symmetric (2, 2) over (x, y). The spoke really lay `delay @ n` samples further on.
        phase: (2,). Its samples gained `phase @ n` radians.
    """

    delay: np.ndarray
    phase: np.ndarray

    def true_trajectory(self, trajectory: np.ndarray) -> np.ndarray:
        """Where the samples of (shot, sample, [kx, ky]) really lay."""
        return (trajectory + (Spokes.joining(trajectory).step @ self.delay)[:, None]).astype(np.float32)

    def correction(self, trajectory: np.ndarray) -> np.ndarray:
        """complex64 (shot, 1), by which to multiply the samples."""
        return np.exp(-1j * Spokes.joining(trajectory).direction @ self.phase).astype(np.complex64)[:, None]


def estimate_errors(samples: np.ndarray, trajectory: np.ndarray) -> SpokeErrors | None:
    """Fit the errors, or return None if the shots are not spokes, are too few, or agree nowhere.

    Args:
        samples: (channel, shot, sample), where a channel is a coil or any other view of the same spokes.
        trajectory: (shot, sample, [kx, ky]).
    """
    chosen = spread(len(trajectory))
    spokes = find_spokes(trajectory[chosen])
    if spokes is None or not samples[:, chosen].any():
        return None
    crossings = _Crossings(spokes, samples[:, chosen])
    if len(crossings.first) < 3:
        return None
    shift = min(_SEARCH, key=lambda shift: crossings.cost(np.array([shift, shift, 0])))
    # In a round object seen by one coil, unequal delays fit nearly as well when they are swapped.
    ways = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 1], [0, 0, -1]])
    nudges = [*0.3 * ways, *ways] if len(samples) < 4 else [0.01 * ways[0]]
    best = min((crossings.fit(np.array([shift, shift, 0]) + nudge) for nudge in nudges), key=crossings.cost)
    if len(samples) > 1:  # One coil cannot tell a phase from a delay.
        with_phase = crossings.fit(np.append(best, [0.01, 0.01]))
        if crossings.cost(with_phase) < _WORTHWHILE * crossings.cost(best):
            best = with_phase
    if crossings.cost(best) > _WORST_FIT:
        return None
    return _errors(best if crossings.cost(best) < _WORTHWHILE * crossings.cost(np.zeros(3)) else np.zeros(3))


def correct_spokes(samples: np.ndarray, trajectory: np.ndarray) -> tuple[np.ndarray, np.ndarray, SpokeErrors | None]:
    """Corrected samples (coil, kz, shot, sample) and trajectory (shot, sample, [kx, ky]), and the errors found."""
    middle = samples.shape[1] // 2
    errors = estimate_errors(np.concatenate(samples[:, max(middle - 1, 0) : middle + 2]), trajectory)
    if errors is None:
        return samples, trajectory, None
    corrected = samples * errors.correction(trajectory) if errors.phase.any() else samples
    return corrected, errors.true_trajectory(trajectory), errors


def _errors(values: np.ndarray) -> SpokeErrors:
    xx, yy, xy, *phase = values
    return SpokeErrors(np.array([[xx, xy], [xy, yy]]), np.array(phase or [0.0, 0.0]))


class _Crossings:
    """Pairs of spokes at least 30 degrees apart, and how well they agree under (xx, yy, xy[, phase x, phase y])."""

    def __init__(self, spokes: Spokes, samples: np.ndarray) -> None:
        self._spokes, self._direction, self._profiles = spokes, spokes.direction, _profiles(samples)
        first, second = np.nonzero(np.triu(np.abs(cross(self._direction[:, None], self._direction[None])) > 0.5))
        pairs = spread(len(first), _MOST_CROSSINGS)
        self.first, self.second = first[pairs], second[pairs]

    def fit(self, start: np.ndarray) -> np.ndarray:
        from scipy.optimize import least_squares

        return least_squares(self._mismatch, start, method="lm", xtol=1e-4, ftol=1e-6, max_nfev=100).x

    def cost(self, values: np.ndarray) -> float:
        return float(np.sum(self._mismatch(values) ** 2))

    def _mismatch(self, values: np.ndarray) -> np.ndarray:
        errors = _errors(values)
        here, there = self._spokes.crossings(self.first, self.second, errors.delay)
        turn = np.exp(-1j * self._direction @ errors.phase)[:, None]
        one = self._signal(self.first, here) * turn[self.first]
        other = self._signal(self.second, there) * turn[self.second]
        # Relative, or the faint signal far from the centre would agree best.
        return ((one - other) / (np.linalg.norm(one + other) + 1e-30)).view(float).ravel()

    def _signal(self, spoke: np.ndarray, sample: np.ndarray) -> np.ndarray:
        fine = np.clip(sample * _FINE, 0, self._profiles.shape[1] - 2)
        index = fine.astype(int)
        fraction = (fine - index)[:, None]
        return (1 - fraction) * self._profiles[spoke, index] + fraction * self._profiles[spoke, index + 1]


def _profiles(samples: np.ndarray) -> np.ndarray:
    """(spoke, fine sample, channel): the strongest mixtures of the channels, interpolated by sinc."""
    flat = samples.reshape(len(samples), -1) / np.abs(samples).max()
    mixtures = np.linalg.eigh(flat @ flat.conj().T)[1][:, -6:]
    strongest = (flat.T @ mixtures.conj()).reshape(*samples.shape[1:], -1)
    length = samples.shape[2]
    half = scipy.fft.next_fast_len(length // 2 + 16)  # Zeros keep the two ends apart, for an asymmetric echo.
    projections = scipy.fft.fft(strongest, 2 * half, axis=1)
    padded = np.zeros((len(projections), 2 * half * _FINE, projections.shape[2]), np.complex64)
    padded[:, :half], padded[:, -half:] = projections[:, :half], projections[:, half:]
    return scipy.fft.ifft(padded, axis=1, overwrite_x=True)[:, : length * _FINE]
