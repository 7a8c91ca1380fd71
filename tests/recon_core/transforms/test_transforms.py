import numpy as np
import pytest
import pywt

from recon_core.transforms.contourlet import Contourlet
from recon_core.transforms.gradient import SQUARED_NORM, Gradient
from recon_core.transforms.plane_fft import add_spectrum, to_planes
from recon_core.transforms.shearlet import Shearlet
from recon_core.transforms.wavelet import WAVELETS, Wavelet

FRAMES = {
    "db4": lambda shape: Wavelet(shape, "db4", 4),
    "sym8": lambda shape: Wavelet(shape, "sym8", 3),
    "shearlet": lambda shape: Shearlet(shape, (4, 8, 16)),
    "contourlet": lambda shape: Contourlet(shape, (5, 4, 4, 3)),
    "small contourlet": lambda shape: Contourlet(shape, (2, 3)),
}
SHAPES = [(1, 1, 64, 64), (2, 2, 37, 50), (1, 1, 1, 3)]


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def wave(size, ky, kx):
    y, x = np.ogrid[:size, :size]
    return np.cos(2 * np.pi * (ky * y + kx * x) / size).astype(np.complex64)[None, None]


def energy_shares(transform, image):
    energies = np.array([np.sum(np.abs(band) ** 2) for band in transform.subbands(transform.forward(image))])
    return energies / energies.sum()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", FRAMES)
def test_frames_reconstruct_perfectly_and_keep_energy(name, shape):
    frame, image = FRAMES[name](shape), noise(shape)
    coefficients = frame.forward(image)
    kept = coefficients.copy()
    np.testing.assert_allclose(frame.adjoint(coefficients), noise(shape), atol=2e-5)
    assert np.linalg.norm(coefficients) == pytest.approx(np.linalg.norm(image), rel=1e-4)
    assert sum(band.size for band in frame.subbands(coefficients)) == coefficients.size
    np.testing.assert_array_equal(coefficients, kept)
    np.testing.assert_array_equal(image, noise(shape))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", [*FRAMES, "gradient"])
def test_adjoint(name, shape):
    transform = Gradient() if name == "gradient" else FRAMES[name](shape)
    image = noise(shape)
    coefficients = transform.forward(image)
    other = noise(coefficients.shape, seed=1)
    back = transform.adjoint(other)
    assert (back.shape, back.dtype) == (shape, np.complex64)
    assert np.vdot(other, coefficients) == pytest.approx(np.vdot(back, image), abs=1e-4 * image.size**0.5)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", WAVELETS)
def test_wavelet_equals_pywavelets(name):
    image = noise((1, 1, 24, 40))
    wavelet = Wavelet(image.shape, name, 3)
    approximation, *levels = pywt.wavedec2(image, name, "periodization", level=3)
    expected = [approximation, *(band for level in levels for band in level)]
    for ours, theirs in zip(wavelet.subbands(wavelet.forward(image)), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_gradient_of_a_ramp_and_its_norm():
    y, x = np.mgrid[:5, :6]
    field = Gradient().forward((2 * y + 3j * x)[None, None])[0, 0]
    np.testing.assert_array_equal(field, [2 * (y < 4), 3j * (x < 5)])
    checkerboard = (-1.0) ** np.add.outer(np.arange(64), np.arange(64))[None, None]
    assert 0.98 * SQUARED_NORM < np.mean(np.abs(Gradient().forward(checkerboard)) ** 2) * 2 < SQUARED_NORM


@pytest.mark.parametrize("shape", [(2, 24, 40), (1, 56, 8), (3, 2, 12), (1, 8, 8 * 67)])
def test_plane_fft_equals_numpy(shape):
    planes, window = noise(shape), np.abs(noise(shape[1:], seed=1))
    added = add_spectrum(planes, planes.copy(), window)
    np.testing.assert_allclose(added, planes + window * np.fft.fft2(planes, norm="ortho"), atol=2e-5)
    np.testing.assert_allclose(to_planes(planes, window), np.fft.ifft2(window * planes, norm="ortho"), atol=2e-5)


@pytest.mark.parametrize(("first", "count", "radius"), [(1, 4, 12), (5, 8, 24), (13, 16, 56)])
def test_each_shearlet_band_responds_to_its_own_direction(first, count, radius):
    frame = Shearlet((128, 128), (4, 8, 16))
    for shear in range(count):
        turn = 4 * shear / count
        ky, kx = (turn, 1) if turn <= 1 else (1, 2 - turn) if turn <= 3 else (turn - 4, 1)
        shares = energy_shares(frame, wave(128, ky * radius, kx * radius))
        assert shares.argmax() == first + shear
        assert shares[first + shear] > 0.99 * shares[first : first + count].sum()


def test_shearlet_is_shift_invariant_real_and_knows_its_noise():
    frame, image = Shearlet((64, 64), (4, 8, 16)), noise((1, 1, 64, 64)).real
    coefficients = frame.forward(image)
    np.testing.assert_allclose(frame.forward(np.roll(image, 3, -1)), np.roll(coefficients, 3, -1), atol=1e-5)
    assert np.abs(coefficients.imag).max() < 1e-5
    np.testing.assert_allclose(
        frame.forward(noise((30, 1, 64, 64)).real).std(axis=(0, 1, 3, 4)), frame.norms, rtol=0.05
    )


def test_shearlet_filter_equals_changing_all_coefficients():
    frame, image = Shearlet((30, 21), (4, 8)), noise((2, 1, 30, 21))
    coefficients = frame.forward(image)
    coefficients[:, :, 1:] /= np.arange(2, 14)[:, None, None]
    filtered = frame.filter(image, lambda band, values: np.divide(values, band + 1, out=values))
    np.testing.assert_allclose(filtered, frame.adjoint(coefficients), atol=1e-5)


@pytest.mark.parametrize(("first", "count", "radius"), [(1, 32, 24), (33, 16, 48), (49, 16, 96), (65, 8, 176)])
def test_each_contourlet_band_responds_to_its_own_direction(first, count, radius):
    frame, wedges = Contourlet((512, 512), (5, 4, 4, 3)), count // 2
    for index in range(count):
        across = round(radius * ((2 * (index % wedges) + 1) / wedges - 1))
        shares = energy_shares(frame, wave(512, *((across, radius) if index < wedges else (radius, across))))
        assert shares.argmax() == first + index
        assert shares[first + index] > 0.45


def test_contourlet_directions_are_critically_sampled():
    frame = Contourlet((256, 256), (5, 4, 4, 3))
    bands = frame.subbands(frame.forward(noise((1, 1, 256, 256))))
    levels = [bands[:1], bands[1:33], bands[33:49], bands[49:65], bands[65:]]
    assert [sum(band.size for band in level) for level in levels] == [16**2, 32**2, 64**2, 128**2, 256**2]
    assert len(levels[-1]) == 8
