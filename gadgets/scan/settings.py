"""The one typed model of settings. Every value is bounded, since any of them may arrive over the network."""

from contextlib import suppress
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

_MOST_OFFSET_MM = 2000


class Settings(BaseModel):
    """How a scan is reconstructed. docs/settings.md describes each key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: str = Field(default="auto", description="Reconstruction method")
    weight: float = Field(
        default=1.0, ge=0, le=1000, description="Multiplies the regularisation that follows from the noise"
    )
    iterations: int | None = Field(
        default=None, ge=1, le=5000, description="Most iterations; each method has its default"
    )
    tolerance: float | None = Field(default=None, ge=0, le=1, description="Stop at this relative change of the image")
    parameters: dict[str, dict[str, Any]] = Field(
        default={}, description="A method's own parameters, set as METHOD.NAME"
    )
    deadline: float | None = Field(
        default=None, gt=0, le=3600, description="Seconds a solve may take before it is cut short"
    )
    fallback: bool | None = Field(
        default=None, description="Send a labelled plain image if a solve fails; on when online"
    )

    force: bool | None = Field(
        default=None, description="Send a labelled image even if the samples contradict the layout; on when online"
    )

    temporal: Literal["auto", "on", "off"] = Field(
        default="auto", description="Solve the frames of a series together; by default if their sampling differs"
    )

    virtual_coils: int | None = Field(
        default=None, ge=1, le=128, description="Coils to keep; by default chosen from the noise"
    )
    map_sets: int | None = Field(default=None, ge=1, le=2, description="Sets of coil maps; by default two on fold-over")
    whitened: bool | None = Field(default=None, description="The readouts were whitened upstream; by default detected")

    spokes_per_frame: int | None = Field(
        default=None, ge=1, le=65535, description="Group consecutive spokes into frames"
    )
    gradient_delays: bool = Field(default=True, description="Correct radial gradient delays from the spokes")

    outputs: tuple[Literal["magnitude", "phase", "complex", "maps", "gfactor", "noise", "snr"], ...] = Field(
        default=("magnitude",), min_length=1, description="The series to send"
    )
    replicas: int = Field(default=32, ge=2, le=1000, description="Pseudo-replicas for the noise and SNR maps")
    flip: Literal["auto", "none", "read", "phase", "both"] = Field(
        default="auto", description="The axes to mirror; by default those that the file's dialect needs"
    )
    pixel_order: Literal["patient", "gadgetron"] = Field(
        default="patient", description="Under gadgetron, flip = auto leaves MRD images unmirrored, as Gadgetron does"
    )
    offset: str = Field(
        default="none",
        max_length=80,
        description="An offset of the field of view that the scanner left unapplied: phase, all, or X,Y[,Z] in mm",
    )
    filter: Literal["none", "gadgetron"] = Field(
        default="none", description="The k-space filters of Gadgetron's generic chain"
    )
    scale: float = Field(default=1.0, gt=0, le=1e30, description="Multiplies the image")
    pixels: Literal["float", "uint16", "scanner", "openrecon"] = Field(
        default="float", description="Pixel type; scanner is 12-bit integers, and openrecon complex values near 1"
    )
    anonymize: bool = Field(default=False, description="Leave the patient's identity out of the images' files")

    peer: Literal["auto", "gadgetron", "client"] = Field(
        default="auto", description="Who is at the other end of the socket"
    )

    @property
    def joins_frames(self) -> bool:
        """Whether frames may be solved together."""
        return self.temporal != "off" and self.method == "auto"

    @field_validator("pixels")
    @classmethod
    def _complex_for_openrecon(cls, value: str, info: ValidationInfo) -> str:
        if value == "openrecon" and set(info.data.get("outputs", ["complex"])) != {"complex"}:
            raise ValueError("OpenRecon takes complex images only, so it needs outputs = complex")
        return value

    @field_validator("offset", mode="before")
    @classmethod
    def _offset_as_text(cls, value: Any) -> str:
        words = [str(one) for one in value] if isinstance(value, list | tuple) else str(value).replace(",", " ").split()
        if words in (["none"], ["phase"], ["all"]):
            return words[0]
        with suppress(ValueError):
            if len(words) in (2, 3) and all(abs(float(word)) <= _MOST_OFFSET_MM for word in words):
                return ",".join(f"{float(word):g}" for word in words)
        raise ValueError(f"it should be none, phase, all, or X,Y[,Z] in mm, each within {_MOST_OFFSET_MM}")
