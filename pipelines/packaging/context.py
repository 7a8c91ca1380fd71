"""Writes the folder from which one command builds an application."""

import json
import re
from pathlib import Path
from typing import Any

from pipelines.packaging import fire
from pipelines.packaging.application import PORT, Application
from pipelines.packaging.description import LABEL, describe, label_value, parameters
from pipelines.packaging.guide import write_pdf
from pipelines.packaging.source import write_source
from pipelines.writers.staging import staged, writing
from recon_core import InputError, __version__

_HERE = Path(__file__).parent
_PLAN = "build.json"
_IN_THE_IMAGE = ("source.tar.gz", "preset.toml", "start-sparsetron")


def write_context(application: Application, folder: Path) -> None:
    """Write a new folder, or renew one that was written before."""
    with writing(folder):
        if folder.is_dir() and any(folder.iterdir()) and not (folder / _PLAN).is_file():
            raise InputError(f"Cannot write {folder}: it holds other files. Name a new or empty folder.")
    with staged(folder, folder=True) as draft, writing(folder):
        texts = _texts(application)
        for name, text in texts.items():
            (draft / name).write_bytes(text.encode())  # With line feeds, also on Windows.
        write_pdf(texts["guide.md"], draft / f"{application.stem}.pdf")
        write_source(draft / "source.tar.gz")


def _texts(application: Application) -> dict[str, str]:
    kind, stem, description = application.kind, application.stem, describe(application)
    values = {
        "name": application.name,
        "version": __version__,
        "platform": application.platform,
        "stem": stem,
        "config": application.config,
        "port": PORT,
        "memory": application.memory,
        "gigabytes": f"{application.memory / 1e9:.3g}",
        "program": fire.program_name(application),
        "label": f'"{LABEL}"="{label_value(description)}"',
        "parameters": "\n".join(map(_explained, parameters(application))),
        "settings": application.settings_text(),
    }
    texts = {
        "Dockerfile": _filled("Dockerfile", values) + "\n" + _filled(f"Dockerfile.{kind}", values),
        ".dockerignore": "*\n" + "".join(f"!{name}\n" for name in _IN_THE_IMAGE),
        "preset.toml": application.preset(),
        "start-sparsetron": _filled("start-sparsetron", values),
        "guide.md": _filled("guide.md", values | {"installing": _filled(f"installing-{kind}.md", values).strip()}),
        "build.py": (_HERE / "build.py").read_text(encoding="utf-8"),
    }
    plan: dict[str, Any] = {"zip": f"{stem}.zip", "files": {f"{stem}.pdf": f"{stem}.pdf"}}
    if kind == "openrecon":
        texts["description.json"] = json.dumps(description, indent=2) + "\n"
        plan |= {"image": f"{stem}.tar", "tag": application.tag}
    else:
        plan["image"] = fire.image_path(application)
        for path, text in fire.scanner_files(application).items():
            texts[Path(path).name], plan["files"][path] = text, Path(path).name
    return texts | {_PLAN: json.dumps(plan, indent=2) + "\n"}


def _filled(template: str, values: dict[str, Any]) -> str:
    text = (_HERE / "templates" / template).read_text(encoding="utf-8")
    return re.sub(r"{{(\w+)}}", lambda found: str(values[found[1]]), text)


def _explained(field: dict[str, Any]) -> str:
    choices = ", ".join(value["id"] for value in field.get("values", ()))
    bounds = f"{field['minimum']:g} to {field['maximum']:g}" if "minimum" in field else choices
    default = field["default"] if isinstance(field["default"], str) else json.dumps(field["default"])
    values = f" Values: {bounds}." if bounds else ""
    return f"- {field['label']['en']} (`{field['id']}`). {field['information']['en']}{values} Default: {default}."
