"""`sparsetron chains`."""

import os
import re
import shutil
from pathlib import Path
from typing import Annotated

import typer

from recon_core import InputError


def chains(
    install: Annotated[
        bool, typer.Option("--install", help="Copy them to Gadgetron's config folder, with a guard against hangs.")
    ] = False,
    to: Annotated[Path | None, typer.Option(metavar="DIR", help="Copy them to this folder instead.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace copies that were edited.")] = False,
) -> None:
    """List the Gadgetron chains that come with Sparsetron, or copy them to where Gadgetron looks for chains."""
    from pipelines.online.request import chain_files

    files = chain_files().values()
    if not install and to is None:
        for file in files:
            print(f"{file.name:<34}{_summary(file)}")
        return

    folder = to or _config_folder()
    edited = [file.name for file in files if _differs(folder / file.name, file)]
    if edited and not force:
        raise InputError(f"{folder} already has a different {', '.join(edited)}. Nothing was copied; --force replaces.")
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        (folder / file.name).write_bytes(file.read_bytes())
        print(folder / file.name)
    if to is None:
        _install_guard(folder.parent / "python" / "sitecustomize.py")


def _install_guard(target: Path) -> None:
    """Only an earlier copy of ours is replaced."""
    from pipelines.online import launcher_guard

    if target.exists() and b"Sparsetron's guard" not in target.read_bytes():
        print(f"{target} is not ours and was kept. So a scan whose header has another <version> will hang.")
        return
    target.parent.mkdir(exist_ok=True)
    shutil.copyfile(launcher_guard.__file__, target)
    print(target)


def _summary(file: Path) -> str:
    """The first line of the chain's first comment."""
    return re.findall(r"<!--\s*(.*)", file.read_text(encoding="utf-8"))[0]


def _differs(copy: Path, original: Path) -> bool:
    return copy.exists() and copy.read_bytes() != original.read_bytes()


def _config_folder() -> Path:
    """Gadgetron's home is `GADGETRON_HOME`, or else the folder above the one that holds its program."""
    if home := os.environ.get("GADGETRON_HOME"):
        folder = Path(home, "share", "gadgetron", "config")
    elif program := shutil.which("gadgetron"):
        folder = Path(program).resolve().parents[1] / "share" / "gadgetron" / "config"
    else:
        raise InputError("Gadgetron is not on PATH and GADGETRON_HOME is not set. Name its config folder with --to.")
    if not folder.is_dir():
        raise InputError(f"Gadgetron has no config folder at {folder}. Name it with --to.")
    return folder
