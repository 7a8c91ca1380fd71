"""The MRD data messages. Field names and flag numbers are those of the ISMRMRD standard."""

import struct
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

Vector = tuple[float, float, float]


class Flag:
    """Bits of `AcquisitionHeader.flags`. Plain integers, since they are tested several times for every readout."""

    FIRST_IN_SLICE = 1 << 6
    LAST_IN_SLICE = 1 << 7
    LAST_IN_REPETITION = 1 << 13
    NOISE = 1 << 18
    CALIBRATION = 1 << 19
    CALIBRATION_AND_IMAGING = 1 << 20
    REVERSE = 1 << 21
    NAVIGATION = 1 << 22
    PHASE_CORRECTION = 1 << 23
    LAST_IN_MEASUREMENT = 1 << 24
    HP_FEEDBACK = 1 << 25
    DUMMY = 1 << 26
    RT_FEEDBACK = 1 << 27
    SURFACE_COIL_CORRECTION = 1 << 28
    PHASE_STABILIZATION_REFERENCE = 1 << 29
    PHASE_STABILIZATION = 1 << 30
    COMPRESSED = 0b1111 << 52


class Purpose(Enum):
    """What a readout is for."""

    NOISE = "noise"
    CALIBRATION = "calibration"
    IMAGING = "imaging"
    CALIBRATION_AND_IMAGING = "calibration and imaging"


ACQUISITION_HEADER = struct.Struct("<HQIII3IHHH128sHHHHHf3f3f3f3f3f9H8H8i8f")


class AcquisitionHeader(NamedTuple):
    """The 340-byte header of a readout, with its counters flattened. Change one with `_replace`."""

    version: int = 1
    flags: int = 0
    measurement_uid: int = 0
    scan_counter: int = 0
    acquisition_time_stamp: int = 0
    physiology_time_stamp: tuple[int, ...] = (0, 0, 0)
    number_of_samples: int = 0
    available_channels: int = 0
    active_channels: int = 0
    channel_mask: bytes = bytes(128)
    discard_pre: int = 0
    discard_post: int = 0
    center_sample: int = 0
    encoding_space_ref: int = 0
    trajectory_dimensions: int = 0
    sample_time_us: float = 0.0
    position: Vector = (0.0, 0.0, 0.0)
    read_dir: Vector = (0.0, 0.0, 0.0)
    phase_dir: Vector = (0.0, 0.0, 0.0)
    slice_dir: Vector = (0.0, 0.0, 0.0)
    patient_table_position: Vector = (0.0, 0.0, 0.0)
    kspace_encode_step_1: int = 0
    kspace_encode_step_2: int = 0
    average: int = 0
    slice: int = 0
    contrast: int = 0
    phase: int = 0
    repetition: int = 0
    set: int = 0
    segment: int = 0
    user: tuple[int, ...] = (0,) * 8
    user_int: tuple[int, ...] = (0,) * 8
    user_float: tuple[float, ...] = (0.0,) * 8

    @classmethod
    def from_bytes(cls, buffer: bytes | bytearray | memoryview, offset: int = 0) -> "AcquisitionHeader":
        flat = ACQUISITION_HEADER.unpack_from(buffer, offset)
        vectors = flat[18:21], flat[21:24], flat[24:27], flat[27:30], flat[30:33]
        return cls._make(
            (*flat[:5], flat[5:8], *flat[8:18], *vectors, *flat[33:42], flat[42:50], flat[50:58], flat[58:66])
        )

    def to_bytes(self) -> bytes:
        return ACQUISITION_HEADER.pack(*_flatten(self))


@dataclass(frozen=True, slots=True)
class Acquisition:
    """One readout. Gadgets never write to its arrays; they pass on a `dataclasses.replace` of it.

    Attributes:
        data: complex64 (coil, sample).
        trajectory: float32 (sample, dimension), if the readout has one.
        purpose: Set by the sorting gadget. It does not travel over the wire.
        field_of_view: The millimetres that the readout resolves, set by the aligning gadget. Nor does this.
    """

    head: AcquisitionHeader
    data: np.ndarray
    trajectory: np.ndarray | None = None
    purpose: Purpose | None = None
    field_of_view: float | None = None


class ImageType:
    """Values of `ImageHeader.image_type`."""

    MAGNITUDE, PHASE, REAL, IMAGINARY, COMPLEX = range(1, 6)


class Series:
    """Values of `ImageHeader.image_series_index`, for the first encoding space."""

    MAGNITUDE, PHASE, COMPLEX, COIL_MAPS, GFACTOR, NOISE, SNR = range(1, 8)


IMAGE_HEADER = struct.Struct("<HHQI3H3fH3f3f3f3f3f6HI3IHHH8i8fI")
IMAGE_DTYPES = dict(enumerate(map(np.dtype, ["<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16"]), start=1))


class ImageHeader(NamedTuple):
    """The header of an image, less the fields that follow from its pixels and attributes. Vectors are (x, y, z)."""

    flags: int = 0
    measurement_uid: int = 0
    field_of_view: Vector = (0.0, 0.0, 0.0)
    position: Vector = (0.0, 0.0, 0.0)
    read_dir: Vector = (0.0, 0.0, 0.0)
    phase_dir: Vector = (0.0, 0.0, 0.0)
    slice_dir: Vector = (0.0, 0.0, 0.0)
    patient_table_position: Vector = (0.0, 0.0, 0.0)
    average: int = 0
    slice: int = 0
    contrast: int = 0
    phase: int = 0
    repetition: int = 0
    set: int = 0
    acquisition_time_stamp: int = 0
    physiology_time_stamp: tuple[int, ...] = (0, 0, 0)
    image_type: int = ImageType.MAGNITUDE
    image_index: int = 0
    image_series_index: int = Series.MAGNITUDE
    user_int: tuple[int, ...] = (0,) * 8
    user_float: tuple[float, ...] = (0.0,) * 8


@dataclass(frozen=True, slots=True)
class Image:
    """One image: `data` is (channel, z, y, x), and `attributes` maps each name of its meta XML to its values."""

    head: ImageHeader
    data: np.ndarray
    attributes: dict[str, list[str]] = field(default_factory=dict)

    def header_bytes(self, attribute_length: int) -> bytes:
        """The 198-byte header, for meta XML of `attribute_length` bytes."""
        data_type = next(code for code, dtype in IMAGE_DTYPES.items() if dtype == self.data.dtype)
        channels, *size = self.data.shape
        fields = (1, data_type, *self.head[:2], *size[::-1], self.head[2], channels, *self.head[3:], attribute_length)
        return IMAGE_HEADER.pack(*_flatten(fields))


@dataclass(frozen=True, slots=True)
class Waveform:
    """A physiological trace, which we only pass on: its 40 header bytes, and uint32 (channel, sample)."""

    head: bytes
    data: np.ndarray


def _flatten(fields: tuple) -> list:
    return [value for item in fields for value in (item if isinstance(item, tuple) else (item,))]
