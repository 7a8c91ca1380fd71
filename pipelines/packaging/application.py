"""What a site asks for: the names, the resources and the settings of one application."""

import json
import re
from dataclasses import dataclass
from typing import Any

from pipelines.configuration import Pipeline
from pipelines.presets import find_preset, read_preset
from recon_core import InputError, __version__

PORT = 9002
# For each kind: its name in print, and the config name that the scanner sends, which is also the preset.
KINDS = {"openrecon": ("OpenRecon", "openrecon"), "fire": ("FIRE", "scanner")}
# Settings that the scanner decides, and why.
_NOT_TO_CHOOSE = {
    "pixels": "the scanner takes one pixel type",
    "pixel_order": "the scanner takes images in the patient's order",
    "peer": "the peer is the scanner",
    "anonymize": "the scanner itself writes the patient into its DICOM files",
}


@dataclass(frozen=True)
class Application:
    """One application.

    Attributes:
        kind: One of `KINDS`.
        memory: The bytes that it asks of the scanner, and keeps within.
        pipeline: What it runs unless the scanner's parameters say otherwise.
    """

    kind: str
    name: str
    vendor: str
    memory: int
    cores: int
    pipeline: Pipeline

    def __post_init__(self) -> None:
        for option, text in (("--name", self.name), ("--vendor", self.vendor)):
            # They become parts of file names, which underscores divide, and of an image's tag.
            if len(text) > 40 or not re.fullmatch("[A-Za-z0-9]+(-[A-Za-z0-9]+)*", text):
                raise InputError(f"{option} {text!r:.60}: use up to 40 letters and digits, with hyphens between words.")

    @property
    def platform(self) -> str:
        return KINDS[self.kind][0]

    @property
    def config(self) -> str:
        return KINDS[self.kind][1]

    @property
    def stem(self) -> str:
        """The name of the zip and of the files in it, in the form that the scanner's installer expects."""
        return f"{self.platform}_{self.vendor}_{self.name}_V{__version__}"

    @property
    def tag(self) -> str:
        return f"{self.platform}_{self.vendor}_{self.name}:V{__version__}".lower()

    def settings_text(self) -> str:
        return ", ".join(f"{key} = {json.dumps(value)}" for key, value in _stated(self.pipeline).items())

    def preset(self) -> str:
        """The pipeline as a TOML file. JSON spells these values as TOML does."""
        values = {"version": 1} | _stated(self.pipeline)
        return "".join(f'"{key}" = {json.dumps(value)}\n' for key, value in values.items())


def for_scanner(kind: str, chosen: Pipeline) -> Pipeline:
    """The preset that a scanner of this kind needs, with what the site has `chosen` on top."""
    path, _ = find_preset(KINDS[kind][1], trusted=False)
    needed, values = Pipeline(path.stem).override(read_preset(path), trusted=True), _stated(chosen)
    for key, reason in _NOT_TO_CHOOSE.items():
        if key in values and values[key] != getattr(needed.settings, key):
            raise InputError(f"Setting {key} = {values[key]!r} cannot be packaged, since {reason}. Leave it unset.")
    if own := [stage for stage in chosen.stages or needed.stages or () if ":" in stage]:
        raise InputError(f"The gadget {own[0]} cannot be packaged: an application holds only built-in stages.")
    return needed.override(values)


def _stated(pipeline: Pipeline) -> dict[str, Any]:
    values = pipeline.settings.model_dump(exclude_unset=True, exclude_none=True)
    for method, table in values.pop("parameters", {}).items():
        values |= {f"{method}.{name}": value for name, value in table.items()}
    return values | ({"stages": pipeline.stages} if pipeline.stages else {})
