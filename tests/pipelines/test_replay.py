import gzip
import pickle
import re

import h5py
import ismrmrd.xsd
import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from gadgets.mrd.wire import ConfigText
from pipelines.configuration import load_pipeline
from pipelines.replay import read_noise, replay
from pipelines.synthesis import write_hdf5
from recon_core import InputError
from tests.support.files import pixels_of, small_scan, stream_bytes

SCAN = small_scan(matrix=(32, 32), coils=4, slices=2, sampling="regular", acceleration=2, calibration=12)
READOUTS = list(SCAN.acquisitions())
NOISE = [readout for readout in READOUTS if readout.head.flags & Flag.NOISE]
IMAGING = READOUTS[len(NOISE) :]


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    SCAN.write(path := tmp_path_factory.mktemp("replay") / "raw.h5")
    return path


@pytest.fixture(scope="module")
def expected(raw):
    replay(raw, raw.with_name("expected.h5"))
    return pixels_of(raw.with_name("expected.h5"))


def test_replay_gives_the_phantom_in_snr_units(expected):
    truth = np.stack([SCAN.truth(number, whitened=True) for number in range(2)])
    assert expected.dtype == np.float32
    assert np.linalg.norm(expected[:, 0] - truth) < 0.1 * np.linalg.norm(truth)


def test_stream_and_hdf5_give_the_same_pixels(tmp_path, expected):
    (tmp_path / "raw.mrd").write_bytes(stream_bytes(SCAN.xml, READOUTS))
    summary = pickle.loads(pickle.dumps(replay(tmp_path / "raw.mrd", tmp_path / "out.h5")))
    np.testing.assert_array_equal(pixels_of(tmp_path / "out.h5"), expected)
    assert (summary.format, summary.series) == ("MRD stream", {"magnitude": (2, (1, 1, 32, 32))})


def test_a_real_stream_gives_the_pixels_of_its_hdf5(shared_data, tmp_path):
    replay(shared_data / "captures/d1_stream.in.bin", tmp_path / "stream.h5")
    replay(shared_data / "captures/inputs/sl64.h5", tmp_path / "file.h5")
    np.testing.assert_array_equal(pixels_of(tmp_path / "stream.h5"), pixels_of(tmp_path / "file.h5"))


def test_a_spool_cut_by_a_kill_gives_its_finished_slices(tmp_path, expected):
    readouts = READOUTS[: len(NOISE) + len(IMAGING) // 2 + 3]
    (tmp_path / "spool").write_bytes(stream_bytes(SCAN.xml, readouts, [ConfigText("sparsetron-spool 1")])[:-100])
    warnings = " ".join(replay(tmp_path / "spool", tmp_path / "out.h5").journal.warnings)
    np.testing.assert_array_equal(pixels_of(tmp_path / "out.h5"), expected[:1])
    assert "breaks off" in warnings
    assert "slice 1" in warnings


def test_a_separate_noise_scan_whitens_as_noise_readouts_do(tmp_path, expected):
    write_hdf5(tmp_path / "noise.h5", SCAN.xml, NOISE)
    write_hdf5(tmp_path / "data.h5", SCAN.xml, IMAGING)
    replay(tmp_path / "data.h5", tmp_path / "out.h5", noise=read_noise(tmp_path / "noise.h5"))
    np.testing.assert_allclose(pixels_of(tmp_path / "out.h5"), expected, atol=1e-4 * expected.max())
    with pytest.raises(InputError, match="no readouts that are flagged as noise"):
        read_noise(tmp_path / "data.h5")


def test_noise_of_other_coils_is_refused(raw, tmp_path):
    small_scan(coils=2).write(tmp_path / "noise.h5")
    write_hdf5(tmp_path / "data.h5", SCAN.xml, IMAGING)
    for scan in (raw, tmp_path / "data.h5"):
        with pytest.raises(InputError, match=r"does not fit.*2 coils"):
            replay(scan, tmp_path / "out.h5", noise=read_noise(tmp_path / "noise.h5"))


def test_a_report_changes_no_pixel(raw, tmp_path, expected):
    replay(raw, tmp_path / "out.h5", report=tmp_path / "report.html")
    np.testing.assert_array_equal(pixels_of(tmp_path / "out.h5"), expected)
    with h5py.File(tmp_path / "out.h5") as file:
        assert sorted(file["dataset"]) == ["image_1", "xml"]


def test_a_presets_own_gadget_runs(raw, tmp_path, expected):
    (tmp_path / "site.toml").write_text('stages = ["default", "mine.py:halve"]')
    (tmp_path / "mine.py").write_text(
        "from dataclasses import replace\n"
        "def halve(images, scan):\n"
        "    for image in images:\n"
        "        yield replace(image, data=image.data / 2)\n"
    )
    replay(raw, tmp_path / "out.h5", load_pipeline(tmp_path / "site.toml"))
    np.testing.assert_array_equal(pixels_of(tmp_path / "out.h5"), expected / 2)


def test_scanner_preset_gives_twelve_bits_on_one_scale(raw, tmp_path, expected):
    replay(raw, tmp_path / "out.h5", load_pipeline("scanner"))
    pixels = pixels_of(tmp_path / "out.h5")
    assert pixels.dtype.itemsize == 2
    assert 500 < pixels.max() <= 4095
    np.testing.assert_allclose(pixels, expected * (pixels.sum() / expected.sum()), atol=1)


def test_gadgetron_preset_has_the_filter_and_scale_of_the_generic_chain(tmp_path):
    """Gadgetron: a Gaussian over each axis with unit mean square, the first sample of an even axis zeroed, times 10."""
    scan = small_scan(matrix=(32, 32), coils=1, oversampling=1)
    scan.write(tmp_path / "raw.h5")
    replay(tmp_path / "raw.h5", tmp_path / "plain.npy", load_pipeline(overrides={"outputs": "complex"}))
    replay(tmp_path / "raw.h5", tmp_path / "generic.npy", load_pipeline("Generic_Cartesian_Grappa.xml"))
    window = np.r_[0, np.exp(-0.5 * np.linspace(-1, 1, 31) ** 2)]
    window = np.fft.ifftshift(window / np.sqrt(np.mean(window**2)))
    theirs = 10 * np.abs(np.fft.ifft2(np.fft.fft2(np.load(tmp_path / "plain.npy")) * np.outer(window, window)))
    ours = np.load(tmp_path / "generic.npy")
    assert ours.dtype == np.uint16
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)


IDENTITY = """<!-- SECRET -->
<subjectInformation><patientName>SECRET^A</patientName><patientID>SECRET</patientID>
<patientBirthdate>1931-12-25</patientBirthdate></subjectInformation>
<studyInformation><studyDate>1931-12-25</studyDate><studyInstanceUID>2.25.19311225</studyInstanceUID>
<referringPhysicianName>SECRET</referringPhysicianName></studyInformation>
<measurementInformation><measurementID>1_SECRET_3_4</measurementID><patientPosition>HFS</patientPosition>
<protocolName>knee SECRET</protocolName><measurementDependency><dependencyType>Noise</dependencyType>
<measurementID>1_SECRET_3_2</measurementID></measurementDependency></measurementInformation>"""
EXTRAS = """<userParameters><userParameterLong><name>PatientID</name><value>19311225</value></userParameterLong>
<userParameterString><name>protocol</name><value>SECRET</value></userParameterString></userParameters>
<vendorPart>SECRET</vendorPart></ismrmrdHeader>"""


@pytest.mark.parametrize("name", ["out.h5", "out.nii.gz", "out.png", "out.npy", "out.cfl", "dicom"])
def test_anonymize_leaves_the_identity_out_of_every_format(tmp_path, name):
    def written(anonymize):
        (folder := tmp_path / str(anonymize)).mkdir()
        pipeline, format = load_pipeline(overrides={"anonymize": anonymize}), name if name == "dicom" else None
        replay(tmp_path / "raw.h5", folder / name, pipeline, format=format, report=folder / "report.html")
        files = [path for path in folder.rglob("*") if path.is_file()]
        return b"".join(gzip.decompress(p.read_bytes()) if p.suffix == ".gz" else p.read_bytes() for p in files)

    scan = small_scan(noise_scan=False)
    xml = re.sub(r"<subjectInformation>.*</measurementInformation>", IDENTITY, scan.xml, flags=re.S)
    write_hdf5(tmp_path / "raw.h5", xml.replace("</ismrmrdHeader>", EXTRAS), scan.acquisitions())
    assert b"SECRET" in written(False)
    assert not re.search(b"SECRET|1931-?12-?25", written(True))
    if name == "out.h5":
        with h5py.File(tmp_path / "True" / name) as file:
            assert ismrmrd.xsd.CreateFromDocument(file["dataset/xml"][0]).encoding[0].reconSpace.matrixSize.x == 32
