"""Builds the application in this folder and makes its zip: python3 build.py

It needs Python 3.9 or later, and Docker, Podman or Buildah. Options that it does not know, such as
--build-arg BASE_IMAGE=NAME, go to their build command.
"""

# `sparsetron package` copies this file, so it imports the standard library only.
from __future__ import annotations

import argparse
import base64
import gzip
import hashlib
import io
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path
from typing import IO, Any

ENGINES = ("docker", "podman", "buildah")


class BuildError(Exception):
    """Its text tells the user what to do."""


def build(folder: Path, engine: str, options: list[str]) -> Path:
    """Make the zip, which appears whole or not at all."""
    plan = json.loads((folder / "build.json").read_text(encoding="utf-8"))
    command = [engine, "build", "--platform", "linux/amd64", *["--format", "docker"] * (engine != "docker"), *options]
    with tempfile.TemporaryDirectory(dir=folder, prefix=".build-") as name:
        work, tag = Path(name), plan.get("tag")
        image = work / "image"
        if tag:
            _check_label(folder)
            _run(folder, *command, "--tag", tag, ".")
            saving = ["push", tag, "docker-archive:saved"] if engine == "buildah" else ["save", "-o", "saved", tag]
            _run(work, engine, *saving)
            write_classic_archive(work / "saved", image, tag)
        else:  # The Dockerfile's last stage holds only the chroot image.
            _run(folder, *command, "--output", f"type=local,dest={work.name}", ".")
        print("Compressing.", flush=True)
        with zipfile.ZipFile(work / "zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as zip:
            zip.write(image, plan["image"])
            for path, source in plan["files"].items():
                zip.write(folder / source, path)
        return (work / "zip").replace(folder / plan["zip"])


def write_classic_archive(saved: Path, path: Path, tag: str) -> None:
    """Rewrite an image archive as Docker wrote them before version 25, which is all that the scanner can install.

    The layout is that of the Docker Image Specification v1.2: a folder for each layer, with the layer uncompressed.
    """
    with tarfile.open(saved) as source, tarfile.open(path, "w") as target:
        manifest, *_ = json.load(_member(source, "manifest.json"))
        config = _member(source, manifest["Config"]).read()
        layers: list[str] = []
        for name, digest in zip(manifest["Layers"], json.loads(config)["rootfs"]["diff_ids"]):  # noqa: B905
            parent = {"parent": layers[-1]} if layers else {}
            layers.append(layer := hashlib.sha256(f"{parent} {digest}".encode()).hexdigest())
            entry = tarfile.TarInfo(layer)
            entry.type, entry.mode = tarfile.DIRTYPE, 0o755
            target.addfile(entry)
            _add(target, f"{layer}/VERSION", io.BytesIO(b"1.0"))
            _add(target, f"{layer}/json", _as_file({"id": layer, "os": "linux", **parent}))
            with tempfile.TemporaryFile(dir=path.parent) as plain:
                if _unpack(_member(source, name), plain) != digest:
                    raise BuildError(f"The layer {name} is damaged, or compressed otherwise than with gzip.")
                _add(target, f"{layer}/layer.tar", plain)
        name, (repository, version) = f"{hashlib.sha256(config).hexdigest()}.json", tag.split(":")
        _add(target, name, io.BytesIO(config))
        listing = {"Config": name, "RepoTags": [tag], "Layers": [f"{layer}/layer.tar" for layer in layers]}
        _add(target, "manifest.json", _as_file([listing]))
        _add(target, "repositories", _as_file({repository: {version: layers[-1]}}))


def _check_label(folder: Path) -> None:
    """The scanner reads only the label, so an edit of the description alone would be lost."""
    description = json.loads((folder / "description.json").read_text(encoding="utf-8-sig"))
    value = base64.b64encode(json.dumps(description).encode()).decode()
    if f'"{value}"' not in (folder / "Dockerfile").read_text(encoding="utf-8"):
        raise BuildError(f"description.json was changed. Undo that, or give the Dockerfile's label this value: {value}")


def _run(folder: Path, *command: str) -> None:
    if status := subprocess.run(command, cwd=folder, check=False).returncode:
        raise BuildError(f"{' '.join(command[:2])} failed with status {status}. Its output above says why.")


def _member(archive: tarfile.TarFile, name: str) -> IO[bytes]:
    if (file := archive.extractfile(name)) is None:
        raise BuildError(f"{name} in the saved image is not a file.")
    return file


def _unpack(layer: IO[bytes], plain: IO[bytes]) -> str:
    """Copy a layer without its compression, and give the digest by which the image's config knows it."""
    compressed = layer.read(2) == b"\x1f\x8b"
    layer.seek(0)
    source, digest = gzip.GzipFile(fileobj=layer) if compressed else layer, hashlib.sha256()
    while block := source.read(1 << 20):
        digest.update(block)
        plain.write(block)
    return f"sha256:{digest.hexdigest()}"


def _as_file(value: Any) -> IO[bytes]:
    return io.BytesIO(json.dumps(value).encode())


def _add(archive: tarfile.TarFile, name: str, content: IO[bytes]) -> None:
    entry = tarfile.TarInfo(name)
    entry.size = content.seek(0, io.SEEK_END)
    content.seek(0)
    archive.addfile(entry, content)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--engine", choices=ENGINES, help="by default the first of these that is installed")
    chosen, options = parser.parse_known_args()
    wanted = [chosen.engine] if chosen.engine else ENGINES
    try:
        if not (engine := next(filter(shutil.which, wanted), None)):
            raise BuildError(f"Building needs {' or '.join(wanted)}, which is not installed.")
        print(f"Wrote {build(Path(__file__).resolve().parent, engine, options)}")
    except (BuildError, OSError, json.JSONDecodeError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
