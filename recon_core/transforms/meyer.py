"""The smooth step from which the shearlet's windows and the contourlet's filters are made."""

import numpy as np


def step(t: np.ndarray) -> np.ndarray:
    """Rises from 0 at t ≤ −1 to 1 at t ≥ 1, with step(t)² + step(−t)² = 1."""
    t = np.clip(t, -1, 1)
    return np.sin(np.pi / 4 * (1 + t * (3 - t * t) / 2))


def frequencies(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """ω along y and along x, in radians per pixel and in the order of the FFT. They broadcast to `shape`."""
    return 2 * np.pi * np.fft.fftfreq(shape[0])[:, None], 2 * np.pi * np.fft.fftfreq(shape[1])[None, :]
