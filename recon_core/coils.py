"""Coil arithmetic on calibration data: compression, low-resolution sensitivities, and a reference for the phase."""

import numpy as np

LOSS = 1e-3
PRESENT = 0.1


def compression(samples: np.ndarray, noise_variance: float, count: int | None) -> np.ndarray:
    """The principal components (virtual coil, coil) of whitened calibration samples (coil, sample).

    Unless `count` is given, the weakest are dropped while their signal, summed, is negligible.
    """
    wide = samples.astype(np.complex128)
    energies, vectors = np.linalg.eigh(wide @ wide.conj().T / samples.shape[1])
    if count is None:
        noise_edge = noise_variance * (1 + np.sqrt(len(samples) / samples.shape[1])) ** 2
        dropped = np.cumsum(np.maximum(energies - noise_edge, 0))
        count = max(int(np.count_nonzero(dropped > LOSS * dropped[-1])), min(2, len(samples)))
    return vectors[:, ::-1][:, :count].conj().T


def smooth_images(block: np.ndarray, centre: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """Hann-windowed images (..., *shape) of central k-space whose zero frequency is at index `centre`."""
    for axis, (middle, size) in enumerate(zip(centre, shape, strict=True), start=-len(shape)):
        frequencies = np.arange(block.shape[axis]) - middle
        window = np.cos(np.pi * frequencies / (2 * np.abs(frequencies).max() + 2)) ** 2
        waves = window * np.exp(2j * np.pi * np.outer(np.arange(size) - size // 2, frequencies) / size)
        block = np.moveaxis(np.tensordot(block, waves.astype(np.complex64), (axis, 1)), -1, axis)
    return block


def presence(block: np.ndarray, centre: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """From 0 to 1, how plainly whitened calibration data (block, coil, ky, kx) show signal in each pixel (y, x)."""
    coarse = np.linalg.norm(smooth_images(block, centre, (48, 48)).reshape(-1, 48, 48), axis=0)
    noise = np.sqrt(block.size * (3 / 8) ** 2)  # 3/8 is the mean square of a Hann window.
    coarse = np.clip(coarse / max(2 * noise, PRESENT * coarse.max()) - 1, 0, 1)
    rows, columns = (np.rint((np.arange(size) - size // 2) * 48 / size + 24).astype(int) % 48 for size in shape)
    return coarse[rows][:, columns].astype(np.float32)


def virtual_coil(images: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """Unit weights v (coil,) such that vᴴ·coils sees the whole object, and so has a phase without poles.

    It starts as the coil mode at the middle of the object, which is the uniform one, and then leans towards what it
    sees least. `images` is (block, coil, ...) at low resolution. The overall phase makes vᴴ·anchor positive.
    """
    pixels = np.moveaxis(images, 1, 0).reshape(images.shape[1], len(images), -1).astype(np.complex128)
    norms = np.linalg.norm(pixels, axis=0)
    pixels /= np.maximum(norms, 0.2 * norms.max() + 1e-300)
    presence = np.linalg.norm(pixels, axis=(0, 1)) ** 2 + 1e-300
    places = np.indices(images.shape[2:]).reshape(images.ndim - 2, -1).T
    distance = ((places - np.average(places, 0, presence)) ** 2).sum(axis=1)
    nearness = np.exp(-2 * distance / (np.average(distance, 0, presence) + 1e-9))
    central = (pixels * nearness).reshape(len(pixels), -1)
    weights = np.linalg.eigh(central @ central.conj().T)[1][:, -1]

    pixels = pixels.reshape(len(pixels), -1)
    for _ in range(4):
        seen = weights.conj() @ pixels
        weights = pixels @ (seen.conj() / (np.abs(seen) + 0.05)) + 1e-12 * weights
        weights /= np.linalg.norm(weights)
    return weights * np.exp(1j * np.angle(np.vdot(weights, anchor)))


def ratio_maps(images: np.ndarray, virtual_coil: np.ndarray) -> np.ndarray:
    """Unit-norm sensitivities (coil, ...) from smooth coil images (block, coil, ...), in the phase of `virtual_coil`."""
    seen = np.tensordot(virtual_coil.conj().astype(np.complex64), images, (0, 1))
    maps = (images * seen.conj()[:, None]).sum(axis=0)
    return maps / (np.linalg.norm(maps, axis=0) + np.float32(1e-30))
