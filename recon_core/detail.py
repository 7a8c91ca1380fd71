"""Measures of the fine detail in an image (contrast, set, y, x), from the differences between neighbouring pixels."""

import numpy as np

from recon_core.jit import kernel, part


@part
def _add_energies(image: np.ndarray, y: int, energies: np.ndarray) -> None:
    """Add the squared gradient along row `y` of an image (y, x)."""
    row, below = image[y], image[y + 1]
    for x in range(len(energies)):
        across, down = row[x + 1] - row[x], below[x] - row[x]
        energies[x] += across.real * across.real + across.imag * across.imag
        energies[x] += down.real * down.real + down.imag * down.imag


@kernel
def detailed_share(image: np.ndarray) -> float:
    """From 0 to 1, how much of the image has detail above the unit noise. Every fourth row is enough to tell."""
    contrasts, _, height, width = image.shape
    energies, total, count = np.empty(width - 1, np.float32), 0.0, 0
    for y in range(0, height - 1, 4):
        energies[:] = 0
        for contrast in range(contrasts):
            _add_energies(image[contrast, 0], y, energies)
        share = np.float32(0)
        for energy in energies:
            share += energy / (energy + np.float32(4 * contrasts))
        total, count = total + float(share), count + width - 1
    return total / max(count, 1)


@kernel
def steepest_edge(image: np.ndarray) -> float:
    """The largest gradient, as a root mean square over the contrasts."""
    contrasts, _, height, width = image.shape
    energies, most = np.empty(width - 1, np.float32), np.zeros(width, np.float32)
    for y in range(height - 1):
        energies[:] = 0
        for contrast in range(contrasts):
            _add_energies(image[contrast, 0], y, energies)
        for x in range(width - 1):
            most[x] = max(most[x], energies[x])
    return np.sqrt(most.max() / contrasts)
