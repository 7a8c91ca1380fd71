import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from tests.support.scans import (
    accelerated,
    changed,
    error,
    flagged,
    header,
    mentions,
    oversampled,
    phantom,
    pixels,
    readout,
    readouts,
    rss,
    run,
)

KSPACE = phantom()
WIDE = oversampled(KSPACE, (64,))
DECLARED = header((32, 64), recon=(32, 32))


@pytest.mark.parametrize(
    ("columns", "samples"), [(32, 64), (32, 192), (32, 40), (33, 66), (33, 99), (30, 45), (30, 60)]
)
def test_oversampling_at_any_ratio_is_cropped_about_the_centre(columns, samples):
    kspace = phantom((32, columns))
    lines = readouts(oversampled(kspace, (samples,)))
    xml = header((32, samples), recon=(32, columns))
    for line, truth in zip(run(xml, lines, ["align"])[0], readouts(kspace), strict=True):
        assert line.head == truth.head
        assert np.abs(line.data - truth.data).max() < 1e-5
    assert error(pixels(xml, lines), rss(kspace)) < 1e-5


@pytest.mark.parametrize("sample", [readouts, accelerated])
def test_every_header_dialect_gives_one_image(sample):
    expected = pixels(DECLARED, sample(WIDE))
    assert error(expected, rss(KSPACE)) < 0.03
    half_declared = header(fov=(64, 128))
    for xml, kspace in ((header(), WIDE), (half_declared, WIDE), (DECLARED, KSPACE)):
        (image,), journal = run(xml, sample(kspace))
        assert error(image.data[0], expected) < 1e-3
        assert image.head.field_of_view == (64, 64, 2)
        assert mentions(journal.repairs, "oversampled") == (kspace is WIDE)


def test_discarded_samples_are_left_out():
    lines = [
        changed(
            line,
            np.pad(line.data, [(0, 0), (5, 3)], constant_values=99),
            discard_pre=5,
            discard_post=3,
            center_sample=37,
        )
        for line in readouts(WIDE)
    ]
    assert error(pixels(DECLARED, lines), rss(KSPACE)) < 1e-5


def test_an_unset_centre_sample_means_the_middle():
    images, journal = run(DECLARED, readouts(WIDE, center_sample=0))
    assert error(images[0].data[0], rss(KSPACE)) < 1e-5
    assert mentions(journal.repairs, "center_sample")


@pytest.mark.parametrize("xml", [DECLARED, header(), header((32, 48), recon=(32, 32), fov=(64, 128))])
def test_an_asymmetric_echo_is_recovered(xml):
    """The last header counts only the samples that were acquired."""
    zero_filled = rss(KSPACE * (np.arange(32) >= 8))
    image = pixels(xml, readouts(WIDE[..., 16:], center_sample=16))
    assert error(image, rss(KSPACE)) < 0.75 * error(zero_filled, rss(KSPACE))


def test_aligned_lines_say_what_was_padded():
    (line,), _ = run(DECLARED, readouts(WIDE[..., 16:], [16], center_sample=16), ["align"])
    assert (line.head.number_of_samples, line.head.center_sample, line.head.discard_pre) == (32, 16, 8)
    assert not line.data[:, :8].any()
    (again,), _ = run(DECLARED, [changed(readout(line.data), **{"discard_pre": 8})], ["align"])
    assert np.array_equal(again.data, line.data)


def bipolar(kspace, centre, reverse):
    lines = readouts(kspace, center_sample=centre)
    return [flagged(reverse(line), Flag.REVERSE) if line.head.contrast == 1 else line for line in lines]


@pytest.mark.parametrize(
    "reverse",
    [
        lambda line: changed(line, line.data[:, ::-1], center_sample=31),
        lambda line: changed(line, np.roll(line.data[:, ::-1], 1, axis=1), center_sample=32),
    ],
)
def test_a_reversed_echo_is_mirrored_about_its_centre_sample(reverse):
    xml = header((32, 64), recon=(32, 32), contrast=3)
    images = pixels(xml, bipolar(WIDE[[0, 0, 0]], 32, reverse), outputs=["complex"])
    assert error(np.abs(images[:1]), rss(KSPACE)) < 1e-5
    assert error(images[1], images[0]) < 1e-4


@pytest.mark.parametrize("centre", [31, 16], ids=["counted as stored", "counted after mirroring"])
def test_bipolar_asymmetric_echoes_overlay_in_3d(centre):
    kspace = oversampled(phantom((8, 16, 32)), (64,))[[0, 0, 0], ..., 16:]
    lines = bipolar(kspace, 16, lambda line: changed(line, line.data[:, ::-1], center_sample=centre))
    images = pixels(header((8, 16, 64), recon=(8, 16, 32), contrast=3), lines, outputs=["complex"])
    assert error(images[1], images[0]) < 1e-4
    assert error(np.abs(images[:1]), rss(phantom((8, 16, 32)))) < 0.05


def test_bipolar_echoes_may_lack_opposite_sides():
    forward = readouts(WIDE[..., 16:], center_sample=16, last_flag=False)
    backward = readouts(WIDE[..., 48:0:-1], center_sample=16, contrast=1, flags=Flag.REVERSE)
    images = pixels(header((32, 64), recon=(32, 32), contrast=2), forward + backward)
    assert error(images, rss(KSPACE)[[0, 0]]) < 0.06


def test_a_centre_that_was_not_halved_with_the_readout_is_found():
    kspace = phantom((32, 64))
    lines = [changed(line, line.data[:, 12:], center_sample=40) for line in readouts(kspace)]
    images, journal = run(header((32, 128), recon=(32, 64)), lines)
    assert error(images[0].data[0], rss(kspace)) < 0.05 and mentions(journal.repairs, "echo at sample 20")
