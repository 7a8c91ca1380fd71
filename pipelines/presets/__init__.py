"""Finds and reads presets: the TOML files in this folder, a site's own, and the names that Gadgetron uses."""

import codecs
import os
import sys
from pathlib import Path
from typing import Any

from pipelines.text import system_reason
from recon_core.errors import InputError, unknown_name

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

PRESET_FORMAT = 1
_LARGEST_PRESET = 1 << 20

_GENERIC_CHAINS = (
    "fft",
    "image_chain_fft",
    "grappa",
    "grappa_t2w",
    "grappa_epi",
    "grappa_epi_ave",
    "grappa_realtimecine",
    "spirit",
    "spirit_realtimecine",
    "nonlinear_spirit_realtimecine",
    "randomsampling_nonlinear_spirit_realtimecine",
)
# Config names that a site's scanner already sends to Gadgetron: our preset for each, and what differs from it.
_GADGETRON_NAMES: dict[str, tuple[str, dict[str, Any]]] = {
    "default_short": ("default", {}),
    "default_optimized": ("default", {}),
    "epi": ("default", {}),
    "epi_gtplus_grappa": ("gadgetron", {}),
    **{f"generic_cartesian_{chain}": ("gadgetron", {}) for chain in _GENERIC_CHAINS},
    "generic_cartesian_grappa_snr": ("gadgetron", {"outputs": "magnitude,gfactor,snr"}),
    "generic_cartesian_grappa_complex": ("gadgetron", {"outputs": "complex", "pixels": "float"}),
}


def preset_names() -> list[str]:
    """The built-in presets, and those in the folder that `SPARSETRON_PRESETS` names."""
    return sorted(_listing())


def find_preset(text: str, trusted: bool) -> tuple[Path, dict[str, Any]]:
    """The file that `text` means, and the settings that the name adds to it.

    Names are looked up in a listing and never joined to a path, so one from the network can reach no other file.
    """
    presets = _listing()
    name = text.strip().lower().removesuffix(".xml") or "default"
    if name in presets:
        return presets[name], {}
    if name in _GADGETRON_NAMES:
        ours, changes = _GADGETRON_NAMES[name]
        return presets[ours], changes
    if trusted and (name.endswith(".toml") or Path(text).name != text or Path(text).is_file()):
        return Path(text), {}
    raise unknown_name("preset", text[:80], presets)


def read_preset(path: Path) -> dict[str, Any]:
    """The keys and values of a preset, not yet checked."""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_PRESET + 1)
    except OSError as error:
        raise InputError(f"Cannot read the preset {path}: {system_reason(error)}.") from None
    text = _decode(content)
    if len(content) > _LARGEST_PRESET or not text.strip():
        raise InputError(f"Preset {path} is {'too large' if text.strip() else 'empty'}. A preset is a short TOML file.")
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "Text needs quotes, and a path with backslashes needs 'single' ones."
        raise InputError(f"Preset {path} is not valid TOML: {error}. {hint}") from None
    if str(version := values.pop("version", PRESET_FORMAT)) != str(PRESET_FORMAT):
        raise InputError(f"Preset {path} has version = {version!r}, but this Sparsetron reads version {PRESET_FORMAT}.")
    return values


def _listing() -> dict[str, Path]:
    folders = [Path(__file__).parent]
    if site := os.environ.get("SPARSETRON_PRESETS"):
        if not Path(site).is_dir():
            raise InputError(f"SPARSETRON_PRESETS = {site!r}: there is no such folder.")
        folders.append(Path(site))
    return {path.stem.lower(): path for folder in folders for path in sorted(folder.glob("*.toml"))}


def _decode(content: bytes) -> str:
    """The text of a preset, however an editor saved it."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    # Keys and values are ASCII, so a legacy code page harms only comments, or a file name that is then not found.
    text = content.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
