import re
import shutil
import subprocess

import numpy as np
import pydicom
import pytest

from gadgets.mrd.messages import ImageType, Series
from tests.support.files import image, small_scan, write

RAMP = np.arange(35, dtype=np.float32).reshape(5, 7)
needs_validator = pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")
PEOPLE = """
<subjectInformation><patientName>Müller^Zoë</patientName><patientWeight_kg>61.5</patientWeight_kg>
<patientID>P-77</patientID><patientBirthdate>1970-02-03</patientBirthdate><patientGender>F</patientGender>
</subjectInformation><studyInformation><studyDate>2024-05-06</studyDate><studyTime>07:08:09</studyTime>
<studyID>12</studyID><accessionNumber>345</accessionNumber><studyInstanceUID>2.25.678</studyInstanceUID>
</studyInformation>"""
AWKWARD = f"""
<subjectInformation><patientName>a\\b^c^d^e^f^g^h=i=j=k\n{"é" * 80}</patientName><patientID>1\\2</patientID>
<patientWeight_kg>heavy</patientWeight_kg><patientBirthdate>1970-13-45</patientBirthdate>
<patientGender>?</patientGender></subjectInformation><studyInformation><studyTime>25:00</studyTime>
<studyID>{"9" * 40}</studyID><studyInstanceUID>../1.02</studyInstanceUID></studyInformation>"""


def header_with(people):
    return re.sub(
        r"<subjectInformation>.*</subjectInformation>", lambda _: people, small_scan(contrasts=2).xml, flags=re.S
    )


def read(folder):
    return [pydicom.dcmread(path) for path in sorted(folder.glob("*.dcm"))]


def values(dataset):
    return dataset.pixel_array * float(dataset.RescaleSlope) + float(dataset.RescaleIntercept)


def test_patient_study_and_timing_come_from_the_header(tmp_path):
    write(tmp_path / "out", [image(RAMP, contrast=1)], "dicom", header_with(PEOPLE))
    (found,) = read(tmp_path / "out")
    assert (found.PatientName, found.PatientID, found.PatientBirthDate) == ("Müller^Zoë", "P-77", "19700203")
    assert (found.PatientSex, found.PatientWeight, found.PatientPosition) == ("F", 61.5, "HFS")
    assert (found.StudyDate, found.StudyTime, found.StudyInstanceUID) == ("20240506", "070809", "2.25.678")
    assert (found.RepetitionTime, found.EchoTime, found.EchoNumbers, found.FlipAngle) == (15, 10, 2, 15)
    assert "Method: auto" in found.ImageComments


@pytest.mark.parametrize(("stated", "written"), [(900, 900), (300, None), (5000, None)])
def test_only_an_inversion_time_that_was_used_is_written(tmp_path, stated, written):
    xml = small_scan().xml.replace("<TR>10.0</TR>", f"<TR>2000</TR><TI>{stated}</TI>").replace("Sparsetron", "SIEMENS")
    write(tmp_path / "out", [image(RAMP)], "dicom", xml)
    (found,) = read(tmp_path / "out")
    assert (found.get("InversionTime"), "IR" in found.ScanningSequence) == (written, bool(written))


def test_an_epi_is_called_echo_planar(tmp_path):
    xml = header_with("<sequenceParameters><sequence_type>ep2d_diff</sequence_type></sequenceParameters>")
    write(tmp_path / "out", [image(RAMP)], "dicom", xml)
    assert read(tmp_path / "out")[0].ScanningSequence == "EP"


def test_every_run_has_new_series_and_instance_uids(tmp_path):
    for name in "ab":
        write(tmp_path / name, [image(RAMP, slice=0), image(RAMP, slice=1)], "dicom", header_with(PEOPLE))
    found = read(tmp_path / "a") + read(tmp_path / "b")
    assert len({each.SOPInstanceUID for each in found}) == 4
    assert len({each.SeriesInstanceUID for each in found}) == 2


@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1, 1e12])
def test_one_recorded_scale_fills_the_range(tmp_path, scale):
    write(tmp_path / "out", [image(RAMP * scale / 10, slice=0), image(RAMP * scale, slice=1)], "dicom")
    dim, bright = read(tmp_path / "out")
    assert dim.RescaleSlope == bright.RescaleSlope
    assert bright.pixel_array.max() == 65535
    np.testing.assert_allclose([values(dim), values(bright)], [RAMP * scale / 10, RAMP * scale], atol=3e-4 * scale)


def all_kinds():
    return [
        image(np.zeros((5, 7), np.float32)),
        image(RAMP / 11 - 3, image_series_index=Series.PHASE, image_type=ImageType.PHASE),
        image(RAMP * (1 - 2j), image_series_index=Series.COMPLEX, image_type=ImageType.COMPLEX),
        image(np.stack([RAMP, RAMP]).astype(np.uint16) * 100, image_series_index=Series.SNR),
    ]


def test_signed_complex_and_integer_images_keep_their_values(tmp_path):
    write(tmp_path / "out", all_kinds(), "dicom")
    found = read(tmp_path / "out")
    assert [each.SeriesNumber for each in found] == [1, 2, 3, 4, 5, 5]
    expected = [0 * RAMP, RAMP / 11 - 3, RAMP, -2 * RAMP, 100 * RAMP, 100 * RAMP]
    np.testing.assert_allclose([values(each) for each in found], expected, atol=2e-3)


@needs_validator
@pytest.mark.parametrize("people", [PEOPLE, AWKWARD, ""], ids=["whole", "awkward", "absent"])
def test_dciodvfy_finds_no_error(tmp_path, people):
    write(tmp_path / "out", [*all_kinds(), image(RAMP * 1e-9, repetition=1)], "dicom", header_with(people))
    for path in (tmp_path / "out").iterdir():
        verdict = subprocess.run(["dciodvfy", path], capture_output=True, errors="replace", check=False)
        assert "MRImage" in verdict.stderr
        assert "Error" not in verdict.stderr


def test_a_second_run_replaces_our_files_and_spares_all_others(tmp_path):
    write(tmp_path / "out", [image(RAMP, slice=number) for number in range(3)], "dicom")
    (tmp_path / "out" / "scanner.dcm").write_text("theirs")
    write(tmp_path / "out", [image(RAMP)], "dicom")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["scanner.dcm", "sparsetron_01_00001.dcm"]
