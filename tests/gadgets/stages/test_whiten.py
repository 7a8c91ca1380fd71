import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from recon_core.simulation import add_noise, noise_covariance
from tests.support.scans import (
    NOISE,
    accelerated,
    changed,
    error,
    header,
    mentions,
    new_scan,
    noise_readouts,
    phantom,
    pixels,
    readout,
    readouts,
    rss,
    run,
    system,
)

COVARIANCE = noise_covariance(4, 0.01)
NAMED = header(before=system(*"ABCD"))
DEPENDENT = (
    "<measurementInformation><measurementDependency><dependencyType>Noise</dependencyType>"
    "<measurementID>1_2_3</measurementID></measurementDependency></measurementInformation>"
)
KSPACE = add_noise(phantom((32, 128), noise=0), COVARIANCE, 1)
WIDE = header((32, 128), before=system(*"ABCD"))


def measure(names, covariance, **fields):
    scan = new_scan(header(before=system(*names)))
    assert run(scan, noise_readouts(covariance, 64, **fields))[0] == []
    return scan.measured_noise


def whitened_covariance(scan, messages):
    samples = np.concatenate([line.data for line in run(scan, messages, ["whiten"])[0]], axis=1)
    return samples @ samples.conj().T / samples.shape[1]


def silence():
    return noise_readouts(COVARIANCE, 64, seed=9, flags=0)


def test_whitened_noise_has_unit_deviation_in_each_part():
    """The noise scan is four times slower, and the receiver passes 0.8 of the nominal band."""
    noise = noise_readouts(COVARIANCE / 4 * 0.8, 64, sample_time_us=20.0)
    scan = new_scan(header(before=system(bandwidth=0.8)))
    assert np.abs(whitened_covariance(scan, noise + silence()) - 2 * np.eye(4)).max() < 0.08


def test_it_is_gadgetrons_formula():
    noise = noise_readouts(COVARIANCE, sample_time_us=10.0)
    samples = np.concatenate([line.data for line in noise], axis=1).astype(complex)
    root = np.linalg.cholesky(samples @ samples.conj().T / (samples.shape[1] - 1))
    line = readouts(KSPACE)[3]
    (white,), _ = run(header(), [*noise, line], ["whiten"])
    assert error(white.data, np.linalg.solve(root, line.data) * np.sqrt(2 * 0.793 * 5 / 10)) < 1e-4


def test_noise_lines_of_any_length_and_dwell_time_are_pooled():
    slow = noise_readouts(COVARIANCE / 2, 60, 128, sample_time_us=10.0)
    body_coil = noise_readouts(np.eye(2), 4)
    messages = slow + body_coil + noise_readouts(COVARIANCE, 30, 300, seed=6) + silence()
    scan = new_scan(NAMED)
    assert np.abs(whitened_covariance(scan, messages) - 2 * np.eye(4)).max() < 0.08
    assert scan.measured_noise.samples == 60 * 128 + 30 * 300


@pytest.mark.parametrize("order", [[2, 0, 3, 1], [4, 2, 0, 3, 1]])
def test_a_separate_noise_scan_is_matched_by_coil_name(order):
    larger = np.pad(COVARIANCE, (0, 1)) + np.diag([0, 0, 0, 0, 1])
    scan = new_scan(NAMED)
    scan.noise = measure(["ABCDE"[index] for index in order], larger[np.ix_(order, order)])
    assert np.abs(whitened_covariance(scan, silence()) - 2 * np.eye(4)).max() < 0.08
    assert scan.journal.facts["noise"] == "separate noise scan"
    assert mentions(scan.journal.repairs, "matched by name")


@pytest.mark.parametrize(("names", "words", "used"), [("WXYZ", "other coil names", True), ("ABC", "3 coils", False)])
def test_a_noise_scan_of_other_coils_gets_a_warning(names, words, used):
    scan = new_scan(NAMED)
    scan.noise = measure(names, COVARIANCE[: len(names), : len(names)])
    run(scan, silence(), ["whiten"])
    assert mentions(scan.journal.warnings, words)
    assert (scan.noise_level is not None) == used


@pytest.mark.parametrize("size", [1e-4, 1, 100, 1e4])
def test_nothing_is_whitened_twice(size):
    """Raw noise of any size is whitened, that of size 1 included; the same data whitened upstream are not."""
    noise = measure("ABCD", COVARIANCE * size**2)

    def through(messages, stages):
        scan = new_scan(WIDE)
        scan.noise = noise
        return run(scan, messages, stages)

    raw = readouts(KSPACE * size)
    once, journal = through(raw, ["whiten"])
    assert journal.facts["noise"] == "separate noise scan"
    again, journal = through(once, ["whiten"])
    assert journal.facts["noise"] == "whitened upstream"
    for twice in (again, through(raw, ["whiten", "whiten"])[0]):
        assert all(np.array_equal(first.data, second.data) for first, second in zip(once, twice, strict=True))


@pytest.mark.parametrize("whitened", [True, False])
def test_the_setting_decides_where_the_samples_allow_it(whitened):
    scan = new_scan(NAMED, whitened=whitened)
    scan.noise = measure("ABCD", COVARIANCE)
    lines = noise_readouts(2 * np.eye(4), flags=0)
    assert np.array_equal(run(scan, lines, ["whiten"])[0][0].data, lines[0].data) == whitened


def test_a_separate_reference_has_its_own_bandwidth_but_contrasts_share_one_scale():
    reference = noise_readouts(COVARIANCE / 4, 64, seed=2, flags=Flag.CALIBRATION, sample_time_us=20.0)
    slower_echo = [changed(line, contrast=1, sample_time_us=10.0) for line in silence()]
    xml = header(before=system(), mode="separate")
    lines, _ = run(xml, noise_readouts(COVARIANCE, 64) + reference + silence() + slower_echo, ["whiten"])
    parts = np.reshape([line.data for line in lines], (3, -1))
    assert parts[:2].var(axis=1) == pytest.approx([2, 2], rel=0.03)
    assert np.array_equal(parts[1], parts[2])


def test_a_missing_noise_scan_is_estimated_and_labelled():
    (image,), _ = run(header(before=DEPENDENT), readouts(phantom(noise=0.2)))
    assert image.attributes["SparsetronNoiseSource"] == ["estimated from the data"]
    assert float(image.attributes["SparsetronNoiseLevel"][0]) == pytest.approx(0.2, rel=0.2)
    assert mentions(image.attributes["SparsetronRepairs"], "noise scan", "not found")
    assert "1_2_3" not in str(image.attributes)


def test_a_wrong_noise_dwell_time_is_caught_by_the_data():
    lines = accelerated(phantom((48, 48), noise=0.05))
    noise = noise_readouts(0.05**2 * np.eye(4), sample_time_us=100.0)
    (image,), journal = run(header((48, 48), before=system(), acceleration=2), noise + lines)
    assert mentions(journal.warnings, "noise in the data")
    assert float(image.attributes["SparsetronNoiseLevel"][0]) == pytest.approx(np.sqrt(2 / 20), rel=0.3)


def test_a_noise_scan_of_zeros_or_after_the_data_is_not_used():
    lines = readouts(phantom())
    for messages in ([readout(np.zeros((4, 64)), flags=Flag.NOISE), *lines], lines + noise_readouts(COVARIANCE)):
        images, journal = run(NAMED, messages)
        assert error(images[0].data[0], rss(phantom())) < 1e-5
        assert mentions(journal.warnings, "noise")


@pytest.mark.parametrize("with_noise_scan", [True, False])
def test_dead_and_duplicated_coils(with_noise_scan):
    def spoiled(messages):
        return [changed(line, np.vstack([line.data, line.data[:1], 0 * line.data[:1]])) for line in messages]

    noise = noise_readouts(NOISE**2 * np.eye(4), 32) if with_noise_scan else []
    kspace = phantom((48, 48))
    image = pixels(header((48, 48), before=system(), acceleration=2), spoiled(noise + accelerated(kspace)))
    truth = rss(kspace) * np.sqrt(2) / NOISE if with_noise_scan else rss(kspace[:, [0, 0, 1, 2, 3]])
    assert error(image, truth) < 0.04


def test_a_whitened_line_that_is_all_signal_is_not_whitened_again():
    scan = new_scan(NAMED)
    scan.noise = measure("ABCD", 1e-6 * COVARIANCE)
    lines = readouts(phantom() * 1e4, [16])
    assert np.array_equal(run(scan, lines, ["whiten"])[0][0].data, lines[0].data)


def test_alone_it_whitens_each_coil_set_with_its_own_noise():
    body = noise_readouts(9 * np.eye(2), 64, seed=2)
    mixed = [line for pair in zip(silence(), body, strict=True) for line in pair]
    lines, _ = run(
        NAMED, noise_readouts(COVARIANCE, 64) + body + [changed(line, flags=0) for line in mixed], ["whiten"]
    )
    for part in (lines[::2], lines[1::2]):
        assert np.var([line.data for line in part]) == pytest.approx(2, rel=0.03)
