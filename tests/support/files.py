"""Small scans, images and commands for the tests of files and of the command line."""

from dataclasses import dataclass

import h5py
import numpy as np
import pytest

from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Image, ImageHeader
from gadgets.mrd.wire import Close, HeaderText, encode
from pipelines.cli import main
from pipelines.synthesis import Protocol, SimulatedScan
from pipelines.writers import open_output


def small_scan(source="lopsided", **changes):
    return SimulatedScan(Protocol(**{"matrix": (24, 32), "coils": 3, **changes}), source)


def stream_bytes(xml, readouts, before=()):
    return b"".join(map(encode, [*before, HeaderText(xml.encode()), *readouts, Close()]))


def image(pixels, **head):
    """An axial image of 2 mm pixels from ([[channel,] z,] y, x), 5 mm further on for each slice."""
    data = np.asarray(pixels)[(None,) * (4 - np.ndim(pixels))]
    fields = {
        "field_of_view": (2.0 * data.shape[3], 2.0 * data.shape[2], 5.0 * data.shape[1]),
        "position": (0.0, 0.0, 5.0 * head.get("slice", 0)),
        "read_dir": (1.0, 0.0, 0.0),
        "phase_dir": (0.0, 1.0, 0.0),
        "slice_dir": (0.0, 0.0, 1.0),
    }
    return Image(ImageHeader(**fields | head), data, {"SparsetronMethod": ["auto"]})


def write(path, images, format=None, xml=None, **options):
    """Write `images`, and return the warnings."""
    warnings = []
    with open_output(path, parse_header(xml or small_scan().xml), format, warn=warnings.append, **options) as output:
        for each in images:
            output.write(each)
    return warnings


def pixels_of(path, series=1):
    """(image, channel, z, y, x) of an ISMRMRD file."""
    with h5py.File(path, "r") as file:
        return file[f"dataset/image_{series}/data"][()]


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def run(capsys, *arguments):
    """Run `sparsetron` in this process."""
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return Outcome(ended.value.code, *capsys.readouterr())
