"""Files that other people's software wrote: scanners, and the ISMRMRD generator."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
from scipy import ndimage

from gadgets.mrd.messages import Flag
from gadgets.scan import Scan
from gadgets.scan.settings import Settings
from pipelines.readers import open_input
from pipelines.replay import reconstruct_file
from tests.support.scans import error, padded, pixels, rss, run

GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"
needs_generator = pytest.mark.skipif(not shutil.which(GENERATOR), reason="needs ismrmrd-tools")


def load(path):
    with open_input(path) as source:
        return source.header, list(source.messages())


def reconstruct(path):
    """In the pixel order of the plain inverse FFT, which the references here have."""
    found, messages = load(path)
    return run(Scan(found, Settings(flip="none")), messages)


@pytest.mark.parametrize(
    ("name", "count", "size", "millimetres"),
    [
        ("skyra-r3", 1, (144, 192), (280, 210, 8)),
        ("trio-r2", 1, (64, 128), (286, 143, 5)),
        ("skyra-gre-2rep", 2, (160, 160), (220, 220, 5)),
        ("7t-asym-echo", 1, (512, 512), (192, 192, 5)),
        ("pulseq-xa-16ch", 1, (128, 128), (256, 256, 3)),
    ],
)
def test_scanner_files_need_no_options(shared_data, name, count, size, millimetres):
    images, journal = reconstruct_file(shared_data / "scanner" / f"{name}.h5")
    assert [image.head.repetition for image in images] == list(range(count))
    assert {(image.data.shape, image.head.field_of_view) for image in images} == {((1, 1, *size), millimetres)}
    assert not journal.warnings
    assert bool(journal.repairs) == (name == "pulseq-xa-16ch")


@pytest.mark.parametrize(("name", "step"), [("skyra-r3", 3), ("trio-r2", 2)])
def test_accelerated_scanner_files_do_not_fold_over(shared_data, name, step):
    """Where a fold would land on empty background, there is under 2 % of the object that would have folded."""
    image = reconstruct(shared_data / "scanner" / f"{name}.h5")[0][0].data[0, 0]
    _, lines = load(shared_data / "scanner" / f"{name}.h5")
    centre = np.stack(
        [line.data for line in lines if line.head.flags & (Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING)], 1
    )
    height, width = image.shape
    coarse = rss(padded(centre * np.hanning(centre.shape[1])[:, None], (height, 2 * width))[None])[0]
    coarse = coarse[:, width // 2 : width // 2 + width]
    body, empty = coarse > 0.2 * coarse.max(), coarse < 0.03 * coarse.max()
    ghost = empty & (np.roll(body, height // step, 0) | np.roll(body, -(height // step), 0))
    assert ghost.sum() > 200
    assert image[ghost].mean() < 0.02 * image[body].mean()
    assert np.corrcoef(image.ravel(), coarse.ravel())[0, 1] > 0.95


@pytest.mark.parametrize(("name", "samples"), [("pulseq-xa-16ch", 128), ("skyra-gre-2rep", 320)])
def test_fully_sampled_scanner_files_are_the_plain_inverse_fft(shared_data, name, samples):
    path = shared_data / "scanner" / f"{name}.h5"
    image = reconstruct(path)[0][0].data[0]
    size = image.shape[-1]
    truth = rss(np.stack([line.data for line in load(path)[1][:size]], axis=1)[None])
    assert error(image, truth[..., (samples - size) // 2 :][..., :size]) < 1e-5


def generate(folder, options):
    path = folder / "scan.h5"
    subprocess.run(
        [GENERATOR, "-m", "64", "-n", "0.005", "-o", path, *options.split()], check=True, capture_output=True
    )
    return path


@needs_generator
@pytest.mark.parametrize(
    ("options", "count"),
    [
        ("", 1),
        ("-k", 1),
        ("-C -r 2", 2),
        ("-O 3", 1),
        ("-a 2", 2),
        ("-a 3 -r 2 -C", 6),
        ("-a 2 -w 16 -k", 2),
        ("-a 3 -w 24 -C", 3),
    ],
)
def test_generator_files(tmp_path, options, count):
    path = generate(tmp_path, options)
    with h5py.File(path) as file:
        phantom_, maps = (np.squeeze(file["dataset"][name][:].view(np.complex64)) for name in ("phantom", "csm"))
    images, journal = reconstruct(path)
    truth = padded(np.linalg.norm(phantom_ * maps, axis=0), images[0].data.shape[-2:])
    assert [image.head.repetition for image in images] == list(range(count))
    # One noise line of 128 samples whitens to about a tenth.
    scale, bound = (np.sqrt(0.793) / 0.005, 0.12) if "-C" in options else (1, 0.06)
    assert max(error(image.data[0, 0] / scale, truth) for image in images) < bound
    assert not journal.repairs


@needs_generator
def test_the_fully_sampled_image_agrees_with_the_ismrmrd_example(tmp_path):
    path = generate(tmp_path, "")
    ours = reconstruct(path)[0][0].data
    subprocess.run(["ismrmrd_recon_cartesian_2d", path], check=True, capture_output=True)
    with h5py.File(path) as file:
        theirs = file["dataset/cpp/data"][0]
    assert error(ours * np.sqrt(64 * 128), theirs) < 1e-5


@pytest.mark.parametrize("name", ["skyra-r3", "trio-r2", "pulseq-xa-16ch", "skyra-gre-2rep"])
def test_the_phase_of_real_scans_has_no_poles_where_there_is_signal(shared_data, name):
    """A k-space filter or zero padding would turn one into a hole in the magnitude."""
    found, lines = load(shared_data / "scanner" / f"{name}.h5")
    image = pixels(Scan(found, Settings(outputs=["complex"])), lines)[0]
    corners = np.stack([image[:-1, :-1], image[:-1, 1:], image[1:, 1:], image[1:, :-1]])
    winding = np.angle(np.roll(corners, 1, axis=0) * corners.conj()).sum(axis=0)
    body = ndimage.binary_erosion(np.abs(corners).min(axis=0) > 0.2 * np.percentile(np.abs(image), 99), iterations=2)
    assert body.sum() > 500
    assert np.abs(winding[body]).max() < np.pi
