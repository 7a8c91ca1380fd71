import numpy as np
import pytest
from scipy import ndimage

from recon_core.steered_haar import denoise, smooth_phase
from tests.support.operators import random_complex, relative_error


def plain_denoise(parts, strength, level=0):
    """The same shrinkage of real (contrast, part, y, x), with an eigendecomposition in each pixel."""
    if level == 3:
        return parts
    step = 2**level
    corners = [np.roll(parts, (-y, -x), (-2, -1)) for y in (0, step) for x in (0, step)]
    haar = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 4
    bands = np.tensordot(haar, corners, 1)

    products = 2 * np.einsum("icpyx,jcpyx->pyxij", bands[1:], bands[1:]) / len(parts)
    tensor = ndimage.uniform_filter(products, (1, 3, 3, 1, 1), mode="wrap")
    axes = np.zeros(tensor.shape[1:])
    axes[..., :2, :2], axes[..., 2, 2] = np.linalg.eigh(tensor.sum(axis=0)[..., :2, :2])[1], 1
    energy = np.einsum("yxik,pyxij,yxjk->pyxk", axes, tensor, axes) * [0.25, 1, 1]
    gain = energy / (energy + strength**2 * (0.8, 0.5, 0.4)[level] / 4 ** (level + 1))
    bands[1:] = np.einsum("yxik,pyxk,yxjk,jcpyx->icpyx", axes, gain, axes, bands[1:])
    bands[0] = plain_denoise(bands[0], strength, level + 1)

    shifts = [(y, x) for y in (0, step) for x in (0, step)]
    return sum(np.roll(one, shift, (-2, -1)) for one, shift in zip(np.tensordot(haar.T, bands, 1), shifts, strict=True))


@pytest.mark.parametrize("shape", [(1, 1, 64, 32), (2, 1, 37, 29), (1, 1, 5, 3)])
def test_the_streaming_kernel_equals_plain_numpy(shape):
    image = random_complex(shape)
    result = np.empty_like(image)
    denoise(image, np.ones_like(smooth_phase(image)), 1.5, result)
    parts = plain_denoise(np.stack([image[:, 0].real, image[:, 0].imag], axis=1), 1.5)
    assert relative_error(result[:, 0], parts[:, 0] + 1j * parts[:, 1]) < 1e-4


@pytest.mark.parametrize("shape", [(1, 1, 64, 32), (2, 2, 37, 29), (1, 1, 1, 9)])
def test_a_strength_of_zero_reconstructs_perfectly(shape):
    image = random_complex(shape)
    result = np.empty_like(image)
    denoise(image, smooth_phase(image), 0, result)
    assert relative_error(result, image) < 1e-6


def test_the_smooth_phase_is_that_of_the_image():
    y, x = np.mgrid[:64, :64]
    phase = smooth_phase(np.exp(0.05j * (x - 2 * y)).astype(np.complex64)[None, None])
    expected = 0.05 * (x[:16] - 2 * (4 * y[:16] + 1.5))
    assert np.abs(np.angle(phase[0, :, :64] * np.exp(-1j * expected)))[3:-3, 12:-12].max() < 0.01
