"""The XML header as a frozen description. Sizes are in array order, (z, y, x)."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Space:
    """A grid: `matrix` and `field_of_view` (mm), both (z, y, x)."""

    matrix: tuple[int, int, int]
    field_of_view: tuple[float, float, float]


@dataclass(frozen=True)
class Limit:
    """The range of one counter, both ends included."""

    minimum: int = 0
    maximum: int = 0
    center: int = 0


@dataclass(frozen=True)
class EncodingSpace:
    """One `<encoding>`. `limits` is keyed by the counter's name in `AcquisitionHeader`, and lacks those not stated."""

    encoded: Space
    recon: Space
    limits: Mapping[str, Limit] = field(default_factory=dict)
    trajectory: str = "cartesian"
    trajectory_identifier: str = ""
    trajectory_parameters: Mapping[str, float | str] = field(default_factory=dict)
    acceleration: tuple[int, int] = (1, 1)
    calibration_mode: str = ""


@dataclass(frozen=True)
class Header:
    """The parts of the header that we use.

    Attributes:
        xml: The whole header as text.
        values: The text of every leaf outside `<encoding>`, by path, such as "subjectInformation/patientName".
        noise_dependency: The measurement ID of the separate noise scan, if one is named.
        noise_bandwidth: The relative noise bandwidth of the receiver.
        repairs: What had to be mended to read it.
    """

    encodings: tuple[EncodingSpace, ...]
    xml: str = ""
    values: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    user_parameters: Mapping[str, float | str] = field(default_factory=dict)
    measurement_id: str = ""
    noise_dependency: str = ""
    coil_names: tuple[str, ...] = ()
    noise_bandwidth: float = 0.793
    repairs: tuple[str, ...] = ()
