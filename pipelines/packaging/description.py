"""The description that OpenRecon reads from an image's label, with the scanner's fields made from our settings.

It follows version 1.1.0 of Siemens' schema (OpenReconSchema_1.1.0.json in neurodesk/openrecon e04f996).
"""

import base64
import json
import math
import time
from typing import Any

from gadgets.scan.settings import Settings
from pipelines.online.parameters import OFF_AT_ZERO, scanner_id
from pipelines.packaging.application import PORT, Application
from recon_core import __version__
from recon_core.methods import METHODS

LABEL = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"

# The settings on the scanner's card, with the units of the numbers. With `config` they are 14, the most it shows.
_SHOWN = {
    "method": "",
    "weight": "x",
    "iterations": "#",
    "deadline": "s",
    "fallback": "",
    "temporal": "",
    "virtual_coils": "#",
    "map_sets": "#",
    "spokes_per_frame": "#",
    "gradient_delays": "",
    "flip": "",
    "offset": "",
    "scale": "x",
}
_STEP = 0.1  # Of a field of the type double.
_LARGEST_DOUBLE = 10_000.0
_WARNING = "Research software, not a medical device. Do not use its images for diagnosis or treatment."


def describe(application: Application) -> dict[str, Any]:
    return {
        "general": {
            "name": {"en": application.name},
            "id": application.name,
            "version": __version__,
            "vendor": application.vendor,
            "information": {"en": "Compressed-sensing reconstruction of raw data, with nothing to tune."},
            "regulatory_information": {
                "device_trade_name": application.name,
                "production_identifier": __version__,
                "manufacturer_address": "Not stated",
                "made_in": "Not stated",
                "manufacture_date": time.strftime("%Y/%m/%d"),
                "material_number": f"{application.name}_{__version__}",
                # The fields are required, and research software has no such numbers.
                "gtin": "0" * 14,
                "udi": f"(01){'0' * 14}",
                "safety_advices": _WARNING,
                "special_operating_instructions": "Check orientation and brightness with a phantom before first use.",
                "additional_relevant_information": "",
            },
        },
        "reconstruction": {
            "transfer_protocol": {"protocol": "ISMRMRD", "version": "1.4.1"},
            "port": PORT,
            "emitter": "raw",
            "injector": "compleximage",
            # How adjustment scans would be told from the scan itself is not published. The noise is found without them.
            "can_process_adjustment_data": False,
            # That estimate comes from the edge of k-space, which a filter would darken.
            "require_readout_filter_off": True,
            "can_use_gpu": False,
            "min_count_required_gpus": 0,
            "min_required_gpu_memory": 0,
            "min_required_memory": math.ceil(application.memory / 1e6),
            "min_count_required_cpu_cores": application.cores,
            "content_qualification_type": "RESEARCH",
        },
        "parameters": parameters(application),
    }


def label_value(description: dict[str, Any]) -> str:
    return base64.b64encode(json.dumps(description).encode()).decode()


def parameters(application: Application) -> list[dict[str, Any]]:
    """The fields of the card. The scanner sends all of them, so each default is the application's own setting."""
    config = {"id": "config", "label": {"en": "Preset"}, "information": {"en": "What the other fields change."}}
    schemas = Settings.model_json_schema()["properties"]
    fields = [config | _choice([application.config], application.config)]
    for key, unit in _SHOWN.items():
        schema = schemas[key].get("anyOf", [{}])[0] | schemas[key]
        information = schema["description"] + ("; 0 leaves it unset." if key in OFF_AT_ZERO else ".")
        names = {"id": scanner_id(key), "label": {"en": key.replace("_", " ").capitalize()}}
        value = getattr(application.pipeline.settings, key)
        fields.append(names | {"information": {"en": information}} | _field(key, schema, value, unit))
    return fields


def _field(key: str, schema: dict[str, Any], value: Any, unit: str) -> dict[str, Any]:
    if key == "method" or "enum" in schema:
        return _choice(schema.get("enum", list(METHODS)), value)
    if schema["type"] == "boolean":
        return {"type": "boolean", "default": value is not False}  # Unset, they are on when online.
    if schema["type"] == "string":
        return {"type": "string", "default": value}
    value, least = value or 0, 0 if key in OFF_AT_ZERO else schema.get("minimum", _STEP)
    numbers: list[float]
    if schema["type"] == "integer":
        kind, numbers = "int", [int(number) for number in (least, schema["maximum"], value)]
    elif (value / _STEP).is_integer() and value <= _LARGEST_DOUBLE:
        kind, numbers = "double", [float(number) for number in (least, min(schema["maximum"], _LARGEST_DOUBLE), value)]
    else:
        return {"type": "string", "default": str(value)}  # A validator would refuse it as a double.
    return {"type": kind, "unit": {"en": unit}} | dict(zip(("minimum", "maximum", "default"), numbers, strict=True))


def _choice(names: list[str], default: str) -> dict[str, Any]:
    return {"type": "choice", "values": [{"id": name, "name": {"en": name}} for name in names], "default": default}
