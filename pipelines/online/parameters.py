"""A client's JSON parameters, as Siemens' FIRE and OpenRecon send them, turned into our keys and values."""

import json
import re
from contextlib import suppress
from typing import Any

from gadgets.scan.settings import Settings
from recon_core.errors import InputError
from recon_core.methods import METHODS

# A numeric field of the scanner cannot be left empty. These settings have no other use for 0.
OFF_AT_ZERO = ("iterations", "deadline", "virtual_coils", "map_sets", "spokes_per_frame")
# In rising rank.
PRESET_KEYS = ("pipeline", "config", "customconfig")

# An object, a list of them or a quoted one; what is left of parameters that lost their beginning; or parameters behind
# a comment, as someone may put at the top of FIRE's file.
_MEANT_AS_JSON = re.compile(
    r"""(\[\s*)*["']?\s*\{|["']?(parameters|version)\\?["']\s*:|(//|/\*|#).*"(parameters|version)"\s*:""", re.DOTALL
)
_FORM = 'Send {"parameters": {"NAME": VALUE}}, in UTF-8.'


def scanner_id(key: str) -> str:
    """The id of a setting on the scanner, where it can have only letters and digits."""
    return re.sub("[_-]", "", key.strip().lower())


def is_json(text: str) -> bool:
    """Whether a client's text message is meant as parameters, and not as a line for the log."""
    # Text in UTF-16 arrives with NULs, behind a byte-order mark that could not be decoded.
    return bool(_MEANT_AS_JSON.match(text[:1000].replace("\0", "").lstrip("\ufeff\ufffd").lstrip()))


def read_parameters(text: str) -> dict[str, Any]:
    """The values that `text` sets. Null and empty ones are left out, and keys that are not ours stay as they are."""
    try:
        document = json.loads(text.lstrip("\ufeff").strip())
    except (ValueError, RecursionError) as error:
        raise InputError(f"The JSON parameters are not valid: {error}. {_FORM}") from None
    if not isinstance(document, dict):
        raise InputError(f"The JSON parameters must be an object. {_FORM}")
    values = document.get("parameters", document)
    if values in (None, "", []):  # The last two are how some libraries write an empty object.
        return {}
    if not isinstance(values, dict):
        raise InputError('In the JSON text, "parameters" must be an object of names and values, or null.')
    ours = {scanner_id(key): key for key in (*Settings.model_fields, "stages", *PRESET_KEYS)}
    found: dict[str, Any] = {}
    for key, value in values.items():
        name = ours.get(scanner_id(key)) or key
        if name == "parameters" or (values is document and _wraps_settings(name, value, ours)):
            raise InputError(f"In the JSON text, the settings under {key[:80]!r} are in the wrong place. {_FORM}")
        if value is not None and value != "":
            found[name] = None if name in OFF_AT_ZERO and _is_zero(value) else value
    return found


def _wraps_settings(key: str, value: Any, ours: dict[str, str]) -> bool:
    """Whether an object is probably `parameters` under a wrong name. A method's table is one by right."""
    return isinstance(value, dict) and key not in METHODS and any(scanner_id(inner) in ours for inner in value)


def _is_zero(value: Any) -> bool:
    with suppress(TypeError, ValueError, OverflowError):
        return float(value) == 0
    return False
