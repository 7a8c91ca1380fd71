"""Turns a preset, the environment and overrides into checked settings and a list of stages.

Later sources win: the defaults, the preset, `SPARSETRON_*` variables, then overrides. What comes from the network
is not `trusted`: it can choose a preset by name and bounded values, and can never name a file or a module.
"""

import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from runpy import run_path
from typing import Any

from pydantic import ValidationError

from gadgets.scan import Gadget
from gadgets.scan.settings import Settings
from pipelines.presets import find_preset, preset_names, read_preset
from recon_core.errors import InputError, unknown_name
from recon_core.methods import METHODS, load_method, method_parameters

__all__ = ["Pipeline", "load_pipeline", "parse_assignments", "preset_names"]

_UNSET = ("", "auto", "none", "null")

log = logging.getLogger("sparsetron")


@dataclass(frozen=True)
class Pipeline:
    """Checked settings, and the stages to run.

    Attributes:
        name: The preset that it started from.
        stages: None for the whole chain. Otherwise each is a built-in stage, `MODULE:FUNCTION` or `FILE.py:FUNCTION`.
    """

    name: str = "default"
    settings: Settings = field(default_factory=Settings)
    stages: tuple[str, ...] | None = None

    def override(self, values: Mapping[str, Any], *, trusted: bool = False, ignore_unknown: bool = False) -> "Pipeline":
        """A copy with `values` set. They may be text. `ignore_unknown` is for a scanner's JSON, with its own keys."""
        fields = self.settings.model_dump(exclude_unset=True)
        parameters = fields.pop("parameters", {})
        stages = self.stages
        for key, value in _flatten(values).items():
            method, dot, parameter = key.partition(".")
            name = key.replace("-", "_")
            if key == "stages":
                stages = _checked_stages(value, trusted)
            elif dot and method in METHODS:
                _set_parameter(parameters.setdefault(method, {}), method, parameter, value)
            elif name in _keys():
                fields[name] = _from_text(name, value)
            elif not ignore_unknown:
                raise unknown_name("method", method, METHODS) if dot else unknown_name("setting", key, _keys())
        return replace(self, settings=_checked_settings(fields, parameters), stages=stages)

    def gadgets(self) -> list[str | Gadget] | None:
        """The stages as `run_chain` takes them, with a user's own gadgets imported."""
        if self.stages is None:
            return None
        return [_import_gadget(stage) if ":" in stage else stage for stage in self.stages]


def load_pipeline(
    preset: str | Path = "default", overrides: Mapping[str, Any] | None = None, *, trusted: bool = True
) -> Pipeline:
    """The pipeline of a preset, which is a name or, if `trusted`, a TOML file."""
    path, changes = find_preset(str(preset), trusted)
    values = read_preset(path) | changes
    try:
        pipeline = Pipeline(path.stem).override(values, trusted=True)
    except InputError as error:
        raise InputError(f"Preset {path}: {error}") from None
    pipeline = replace(pipeline, stages=pipeline.stages and tuple(_beside(path, stage) for stage in pipeline.stages))
    for variable, key, value in _environment():
        try:
            pipeline = pipeline.override({key: value})
        except InputError as error:
            raise InputError(f"Environment variable {variable}: {error}") from None
    return pipeline.override(overrides or {}, trusted=trusted)


def stated_settings(name: str, preset: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """What the preset `name`, the environment and `overrides` set, checked as a server will check it."""
    values: dict[str, Any] = {}
    layers = [(f"Preset {name}: ", preset)]
    layers += [(f"Environment variable {variable}: ", {key: value}) for variable, key, value in _environment()]
    for source, layer in [*layers, ("", dict(overrides))]:
        values |= {key if "." in key else key.replace("-", "_"): value for key, value in _flatten(layer).items()}
        try:
            Pipeline().override(values)
        except InputError as error:
            raise InputError(f"{source}{error}") from None
    return values


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """The overrides that `--set KEY=VALUE` options ask for."""
    values = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment!r}: write it as KEY=VALUE, for example --set weight=0.5.")
        values[key.strip()] = value.strip()
    return values


def _keys() -> list[str]:
    return [name for name in Settings.model_fields if name != "parameters"]


def _flatten(values: Mapping[str, Any]) -> dict[str, Any]:
    """Spell a method's table of parameters as METHOD.NAME keys."""
    flat = {}
    for key, value in values.items():
        if isinstance(value, Mapping) and key not in _keys():
            flat.update({f"{key}.{name}": item for name, item in value.items()})
        else:
            flat[str(key).strip()] = value
    return flat


def _from_text(key: str, value: Any) -> Any:
    """Undo what a command line, XML or a scanner's JSON does to lists, to "not set" and to letter case."""
    default = Settings.model_fields[key].default
    if value is None:
        return default
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if isinstance(default, tuple):
        return text.replace(",", " ").split()
    return None if default is None and text in _UNSET else text


def _set_parameter(table: dict[str, Any], method: str, name: str, value: Any) -> None:
    """Set a method's parameter in its `table`, or return it to its default, by the rules for any other setting."""
    defaults = vars(method_parameters(method, {}))
    value = value.strip().lower() if isinstance(value, str) else value
    if name in defaults and (value is None or (defaults[name] is None and value in _UNSET)):
        table.pop(name, None)
    else:
        table[name] = value


def _checked_settings(fields: dict[str, Any], parameters: dict[str, dict[str, Any]]) -> Settings:
    try:
        settings = Settings.model_validate({**fields, "parameters": parameters} if parameters else fields)
    except ValidationError as error:
        raise _bad_value(error) from None
    if settings.method not in METHODS:
        load_method(settings.method)  # Raises, with the nearest name.
    for method, values in parameters.items():
        method_parameters(method, values)
    return settings


def _bad_value(error: ValidationError) -> InputError:
    first = error.errors()[0]
    key, value = first["loc"][0], first["input"]
    if first["type"] == "literal_error":
        choices = first["ctx"]["expected"].split("'")[1::2]
        return unknown_name(f"value of {key}:", str(value)[:80], choices)
    reason = first["msg"].replace("Input should", "it should").removeprefix("Value error, ")
    return InputError(f"Setting {key} = {value!r:.80}: {reason}.")


def _environment() -> list[tuple[str, str, str]]:
    """(variable, key, value) for each `SPARSETRON_KEY` or `SPARSETRON_METHOD_PARAMETER` that is set."""
    found = []
    for variable, value in sorted(os.environ.items()):
        if not variable.startswith("SPARSETRON_") or not value.strip():
            continue
        key = variable.removeprefix("SPARSETRON_").lower()
        method = next((name for name in METHODS if key.startswith(name.replace("-", "_") + "_")), None)
        if key in _keys():
            found.append((variable, key, value))
        elif method:
            found.append((variable, f"{method}.{key[len(method) + 1 :]}", value))
        elif nearest := get_close_matches(key, _keys(), n=1, cutoff=0.8):
            # Not an error, since the server and the container have variables of their own.
            log.warning("%s is ignored. Did you mean SPARSETRON_%s?", variable, nearest[0].upper())
    return found


def _checked_stages(value: Any, trusted: bool) -> tuple[str, ...]:
    """The stages that `value` lists. "default" stands for the whole built-in chain."""
    from pipelines.chain import STAGES

    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"Setting stages = {value!r:.80}: it should be a list of names.")
    stages: list[str] = []
    for name in filter(None, map(str.strip, names)):
        if ":" in name and not trusted:
            raise InputError(f"Stage {name[:80]!r} is refused: only a preset on the server can name its own gadget.")
        if ":" not in name and name != "default" and name not in STAGES:
            raise unknown_name("stage", name[:80], [*STAGES, "default"])
        stages += STAGES if name == "default" else [name]
    if not 0 < len(stages) <= 64:
        raise InputError(f"Setting stages lists {len(stages)} stages: it takes 1 to 64.")
    return tuple(stages)


def _beside(preset: Path, stage: str) -> str:
    """A gadget's file is found from its preset's folder, wherever we were started."""
    source, _, function = stage.rpartition(":")
    return f"{(preset.parent / source).resolve()}:{function}" if source.endswith(".py") else stage


def _import_gadget(stage: str) -> Gadget:
    source, _, function = stage.rpartition(":")
    try:
        names = run_path(source) if source.endswith(".py") else vars(import_module(source))
    except Exception as error:
        raise InputError(f"Cannot load the gadget {stage}: {type(error).__name__}: {error}") from error
    if not callable(names.get(function)):
        functions = [name for name, value in names.items() if callable(value) and not name.startswith("_")]
        raise unknown_name(f"function in {source}:", function, functions)
    return names[function]
