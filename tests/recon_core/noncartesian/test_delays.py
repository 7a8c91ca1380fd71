import numpy as np
import pytest

from recon_core.noncartesian.delays import estimate_errors
from recon_core.sampling import radial_trajectory, spiral_trajectory
from recon_core.simulation import add_noise, coil_samples, lopsided, shepp_logan

SPOKES = {
    "half a turn": radial_trajectory(24, 96),
    "golden angle": radial_trajectory(13, 96, golden=True),
    "no oversampling": radial_trajectory(24, 48),
    "asymmetric echo": radial_trajectory(21, 96, golden=True)[:, 30:],
}


def delayed(trajectory, delay, coils, phantom=None):
    played = trajectory + (trajectory[:, 1:2] - trajectory[:, :1]) @ np.array(delay)
    return add_noise(coil_samples(phantom or lopsided(), played, (48, 48), coils), 0.01)[0]


@pytest.mark.parametrize("spokes", SPOKES)
@pytest.mark.parametrize("coils", [1, 6])
@pytest.mark.parametrize("delay", [[[1, 0], [0, 1]], [[-1, 0.2], [0.2, 0.5]], [[0, 0], [0, 0]], [[-3, 0], [0, -2.5]]])
def test_delay_is_recovered_within_a_twentieth_of_a_sample(spokes, coils, delay):
    errors = estimate_errors(delayed(SPOKES[spokes], delay, coils), SPOKES[spokes])
    assert np.abs(errors.delay - delay).max() < 0.05
    assert not errors.phase.any()


@pytest.mark.parametrize("coils", [1, 6])
@pytest.mark.parametrize("spokes", ["half a turn", "golden angle"])
def test_delay_is_recovered_from_a_symmetric_object(spokes, coils):
    errors = estimate_errors(delayed(SPOKES[spokes], np.eye(2), coils, shepp_logan()), SPOKES[spokes])
    assert np.abs(errors.delay - np.eye(2)).max() < 0.05


def test_a_phase_that_follows_the_direction_is_told_from_a_delay():
    trajectory = SPOKES["golden angle"]
    phase = -2 * trajectory[:, 0] @ [0.2, -0.3]
    errors = estimate_errors(delayed(trajectory, np.eye(2), 6) * np.exp(1j * phase)[:, None], trajectory)
    assert np.abs(errors.delay - np.eye(2)).max() < 0.05
    assert errors.phase == pytest.approx([0.2, -0.3], abs=0.01)


def test_nothing_is_claimed_without_evidence():
    spokes, spiral = SPOKES["half a turn"], spiral_trajectory(4, 48)
    assert estimate_errors(add_noise(np.zeros((4, 24, 96)), 1.0), spokes) is None
    assert estimate_errors(delayed(spokes, np.eye(2), 4)[:, :3], spokes[:3]) is None
    assert estimate_errors(coil_samples(lopsided(), spiral, (48, 48), 2)[0], spiral) is None
