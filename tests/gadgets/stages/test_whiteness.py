"""Readouts that were, or are only said to have been, whitened upstream."""

import numpy as np
import pytest

from gadgets.mrd.messages import Acquisition, Flag
from pipelines.readers import open_input
from recon_core.simulation import add_noise, noise_covariance
from tests.support.scans import (
    accelerated,
    changed,
    error,
    header,
    mentions,
    new_scan,
    noise_readouts,
    phantom,
    readouts,
    rss,
    run,
    system,
)

XML = header((48, 128), before=system(), acceleration=2)
WHITE = 2 * np.eye(8)


def lines(covariance, size=1.0):
    """A body with an SNR of some hundreds."""
    return accelerated(add_noise(300 * phantom((48, 128), 8, noise=0), covariance, 1) * np.float32(size))


def verdict(messages, xml=XML, **settings):
    scan = new_scan(xml, **settings)
    passed, journal = run(scan, messages, ["whiten"])
    assert all(np.array_equal(one.data, other.data) for one, other in zip(passed, messages, strict=True))
    return scan.known_noise is not None, journal


@pytest.mark.parametrize("claim", [None, True])
def test_white_data_give_the_image_of_a_noise_scan(claim):
    raw = noise_readouts(noise_covariance(8, 1e-3)) + lines(noise_covariance(8, 1.0), 1e-3)
    (expected,), _ = run(XML, raw)
    (image,), journal = run(XML, run(XML, raw, ["whiten"])[0], whitened=claim)
    assert image.attributes["SparsetronNoiseSource"] == ["whitened upstream"]
    assert not journal.warnings
    assert error(image.data, expected.data) < 1e-6


@pytest.mark.parametrize("size", [1e-5, 0.2, 8.0, 1e4])
@pytest.mark.parametrize("noise_scan", [False, True])
def test_a_false_claim_gives_the_image_of_no_claim_and_a_warning(size, noise_scan):
    covariance = noise_covariance(8, 1.0)
    raw = noise_readouts(covariance * size**2) * noise_scan + lines(covariance, size)
    (expected,), _ = run(XML, raw)
    (image,), _ = run(XML, raw, whitened=True)
    assert np.array_equal(image.data, expected.data)
    assert image.attributes["SparsetronNoiseSource"] == ["noise readouts" if noise_scan else "estimated from the data"]
    assert mentions(image.attributes["SparsetronWarnings"], "whitened = true", "not white")


def test_correlated_noise_of_the_right_size_is_not_white():
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    correlated = lines(mixing @ np.diag([0.4, 1.6, 2, 2, 2, 3, 4, 4]) @ mixing.T)
    assert not verdict(correlated)[0]
    known, journal = verdict(correlated, whitened=True)
    assert not known
    assert mentions(journal.warnings, "correlated")


@pytest.mark.parametrize("size", [1e-5, 0.6, 1.6, 1e3])
def test_noise_of_another_size_is_not_taken_for_white(size):
    assert not verdict(lines(WHITE, size))[0]


def test_whole_numbers_are_raw_and_false_turns_the_recognition_off():
    assert verdict(lines(WHITE))[0]
    assert not verdict([changed(line, np.round(line.data)) for line in lines(WHITE)])[0]
    assert not verdict(lines(WHITE), whitened=False)[0]


@pytest.mark.parametrize("claim", [None, True])
def test_dead_coils_and_padding_are_not_mistaken_for_quiet_ones(claim):
    spoiled = [changed(line, np.pad(line.data, [(0, 3), (40, 0)]), center_sample=104) for line in lines(WHITE)]
    known, journal = verdict(spoiled, whitened=claim)
    assert known
    assert not journal.warnings


def test_a_likeness_alone_leaves_a_fully_sampled_image_the_root_sum_of_squares():
    kspace, xml = add_noise(300 * phantom((48, 128), 8, noise=0), WHITE, 1), header((48, 128))
    assert error(run(xml, readouts(kspace))[0][0].data[0], rss(kspace)) < 1e-5
    assert verdict(readouts(kspace), xml, peer="gadgetron")[0]


def test_signal_that_hides_the_noise_does_not_refute_a_claim():
    bright = accelerated(add_noise(1e6 * phantom((48, 128), 1, noise=0), 2 * np.eye(1), 1))[10:]
    assert verdict(bright, whitened=True)[0]
    assert not verdict(bright)[0]


def test_a_noise_scan_that_was_used_upstream_is_not_reported_missing():
    named = (
        "<measurementInformation><measurementDependency><dependencyType>Noise</dependencyType>"
        "<measurementID>1_2_3</measurementID></measurementDependency></measurementInformation>"
    )
    xml = header((48, 128), before=named, acceleration=2)
    assert not verdict(lines(WHITE), xml)[1].repairs
    assert mentions(verdict(lines(WHITE, 1e-3), xml)[1].repairs, "not found")


def test_a_level_far_too_high_costs_no_coils_in_a_chain_without_whitening():
    stages, raw = ["sort", "align", "buffer", "calibrate", "solve", "label"], lines(WHITE, 1e-5)
    (expected,), _ = run(XML, raw, stages)
    (image,), journal = run(XML, raw, stages, whitened=True)
    assert error(image.data, expected.data) < 0.01
    assert mentions(journal.warnings, "noise in the data")


def real(path):
    with open_input(path) as source:
        return source.header.xml, [one for one in source.messages() if isinstance(one, Acquisition)]


@pytest.mark.parametrize("name", ["skyra-r3", "trio-r2"])
def test_real_scans_behind_a_gadget_that_may_or_may_not_have_whitened_them(shared_data, name):
    xml, acquired = real(shared_data / f"scanner/{name}.h5")
    white = run(xml, acquired, ["whiten"])[0]
    for claim in (None, True):
        for first in (0, len(white) // 2):  # The scan may begin at the centre of k-space.
            known, journal = verdict(white[first:], xml, whitened=claim)
            assert known
            assert not journal.warnings
    raw = [readout for readout in acquired if not readout.head.flags & Flag.NOISE]
    assert np.array_equal(run(xml, raw, whitened=True)[0][0].data, run(xml, raw)[0][0].data)


def test_raw_ge_data_are_not_white_although_their_noise_has_that_size(shared_data):
    xml, acquired = real(shared_data / "field/ge-fse.h5")
    assert not verdict(acquired, xml, peer="gadgetron")[0]
