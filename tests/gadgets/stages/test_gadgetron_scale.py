"""The `gadgetron` preset against Generic_Cartesian_Grappa.xml, with no rescaling."""

import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from pipelines.configuration import load_pipeline
from pipelines.replay import reconstruct_file
from tests.support.scans import accelerated, changed, error, flagged, header, phantom, pixels, readouts

KSPACE = phantom((48, 48), coils=8)


@pytest.mark.parametrize("name", ["skyra-r3", "trio-r2"])
def test_the_preset_gives_the_image_of_grappas_chain(shared_data, name):
    (image,), _ = reconstruct_file(shared_data / f"scanner/{name}.h5", load_pipeline("gadgetron"))
    with np.load(shared_data / "captures/grappa-images.npz") as theirs:
        assert error(image.data[0, 0].astype(float), theirs[name].astype(float)) < 0.02


def gain(xml, messages, kspace=KSPACE):
    """Over the filtered image of the full data, whose gain is 1."""
    full = pixels(header(kspace.shape[2:]), readouts(kspace), filter="gadgetron")
    images = pixels(xml, messages, filter="gadgetron")
    return np.vdot(images.mean(axis=0), full) / np.vdot(full, full)


def separately(step):
    return readouts(KSPACE, range(16, 32), flags=Flag.CALIBRATION, last_flag=False) + readouts(
        KSPACE, range(0, 48, step)
    )


def in_turn(step):
    frames = [readouts(KSPACE, range(frame % step, 48, step), repetition=frame) for frame in range(2 * step)]
    return [flagged(line, Flag.CALIBRATION_AND_IMAGING) for frame in frames for line in frame]


SCANS = {
    "embedded": lambda step: accelerated(KSPACE, step, 20),
    "other": lambda step: accelerated(KSPACE, step, 20, offset=1),
    "separate": separately,
    "external": separately,
    "interleaved": in_turn,
}


@pytest.mark.parametrize("step", [2, 3])
@pytest.mark.parametrize("mode", SCANS)
def test_the_gain_is_that_of_the_imaging_lines_in_every_calibration_mode(mode, step):
    """Gadgetron multiplies by the root of all lines over imaging lines, and divides by the header's acceleration."""
    xml = header((48, 48), acceleration=step, mode=mode, repetition=2 * step if mode == "interleaved" else 1)
    assert gain(xml, SCANS[mode](step)) == pytest.approx(step**-0.5, rel=0.02)


def test_a_volume_with_a_block_of_calibration_lines():
    kspace = phantom((16, 32, 32), coils=6)
    block = {(z, y) for z in range(2, 14) for y in range(9, 23)}
    lines = sorted(block | {(z, y) for z in range(16) for y in range(0, 32, 2)})
    xml = header((16, 32, 32), acceleration=2, mode="embedded")
    assert gain(xml, readouts(kspace, lines), kspace) == pytest.approx(2**-0.5, rel=0.02)


def test_irregular_lines_all_count():
    lines = sorted({*range(18, 30), 0, 3, 5, 10, 13, 14, 33, 34, 37, 40, 43, 47})
    assert gain(header((48, 48), acceleration=2), readouts(KSPACE, lines)) == pytest.approx(2**-0.5, rel=0.03)


def test_an_asymmetric_echo_gains_only_if_lines_are_missing_too():
    """Its filters, which keep the noise of the shorter echo, raise the signal either way."""

    def short(lines):
        return [changed(line, line.data[:, 12:], center_sample=12) for line in lines]

    full = gain(header((48, 48)), short(readouts(KSPACE)))
    halved = gain(header((48, 48), acceleration=2), short(accelerated(KSPACE, 2, 20)))
    assert halved / full == pytest.approx((48 / 36 / 2) ** 0.5, rel=0.02)
