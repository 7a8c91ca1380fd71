import numpy as np
import pytest

from recon_core.noncartesian.readout_delay import delayed, estimate_delay


def spiral(delay, arms=8):
    """(arm, sample, [kx, ky]) for a matrix of 64, from rest at the centre."""
    share = np.maximum(np.arange(600) - delay, 0) / 600
    share = 1.1 * share**2 / (share + 0.1)
    path = share / 2 * np.exp(2j * np.pi * (share * 34 / arms + np.arange(arms)[:, None] / arms))
    return np.stack([path.real, path.imag], axis=-1)


def signal(trajectory, noise, seed=0):
    """Of a few Gaussian spots, which each of three coils sees with its own weights."""
    rng = np.random.default_rng(seed)
    spots, weights = rng.uniform(-20, 20, (2, 12)), rng.normal(size=(3, 12, 2)).view(complex)[..., 0] + 1
    waves = np.exp(-2j * np.pi * trajectory @ spots - 200 * np.sum(trajectory**2, axis=-1, keepdims=True))
    samples = np.einsum("asp,cp->cas", waves, weights)
    return samples + noise * rng.normal(size=(*samples.shape, 2)).view(complex)[..., 0]


@pytest.mark.parametrize("delay", [-1.5, 0, 0.7, 4])
def test_the_delay_is_found_beside_drift_off_resonance_and_a_ringing_filter(delay):
    samples = signal(spiral(delay), 0.005) * np.exp(2e-3j * np.arange(600)) * np.linspace(1.05, 0.95, 8)[:, None]
    samples[..., :2] *= [0.8, 1.05]
    found = estimate_delay(samples, spiral(0), (64, 64))
    assert found == pytest.approx(delay, abs=0.1)
    assert np.abs(delayed(spiral(0), found) - spiral(delay)).max() * 64 < 0.2


def test_samples_that_cannot_tell_give_no_delay():
    assert estimate_delay(signal(spiral(2), 1e3), spiral(0), (64, 64)) is None
    assert estimate_delay(np.zeros((2, 8, 600)), spiral(0), (64, 64)) is None
    assert estimate_delay(signal(spiral(2), 0)[..., 300:], spiral(0)[:, 300:], (64, 64)) is None


@pytest.mark.parametrize("shift", [0, -1, 1.5])
def test_a_real_spiral_whose_shots_disagree_is_not_made_worse(shared_data, shift):
    scan = np.load(shared_data / "noncartesian/spiral-8ch.npz")
    found = estimate_delay(scan["data"], delayed(scan["trajectory"], shift), (360, 360))
    assert found is None or abs(found + shift) < 0.5
