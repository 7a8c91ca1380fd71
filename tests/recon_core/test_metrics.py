import numpy as np
import pytest

from recon_core import InputError
from recon_core.metrics import match_scale, psnr, relative_error, snr, ssim

FLAT = np.full((2, 16, 16), 2.0, np.float32)


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_values_worked_by_hand(scale):
    image, reference = 1.1 * FLAT * np.float32(scale), FLAT * np.float32(scale)
    assert relative_error(image, reference) == pytest.approx(0.1, rel=1e-5)
    assert snr(image, reference) == pytest.approx(20, rel=1e-5)
    assert psnr(image, reference, peak=20 * scale) == pytest.approx(40, rel=1e-5)
    assert ssim(image, reference) == pytest.approx((2 * 2.2 * 2 + 0.02**2) / (2.2**2 + 2**2 + 0.02**2), rel=1e-5)


def test_phase_counts_only_between_complex_arrays():
    assert relative_error(1j * FLAT, FLAT + 0j) == pytest.approx(2**0.5)
    assert snr(1j * FLAT, FLAT) == psnr(1j * FLAT, FLAT + 0j) == np.inf


def test_match_scale_undoes_a_factor():
    assert match_scale(-7j * FLAT, FLAT) == pytest.approx(FLAT)


@pytest.mark.parametrize("metric", [relative_error, snr, psnr, ssim])
def test_unlike_or_empty_references_are_refused(metric):
    with pytest.raises(InputError, match="shape"):
        metric(FLAT, FLAT[0])
    with pytest.raises(InputError, match="zero"):
        metric(FLAT, 0 * FLAT)
