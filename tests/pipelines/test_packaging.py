"""`sparsetron package`, and its build script with a stand-in for Docker. tests/system has the real builds."""

import gzip
import hashlib
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import zipfile
import zlib
from pathlib import Path

import pytest

from gadgets.scan.settings import Settings
from pipelines.configuration import load_pipeline
from pipelines.online.request import Request, with_json
from pipelines.presets import tomllib
from tests.support import openrecon
from tests.support.files import run

ROOT = Path(__file__).parents[2]
posix_only = pytest.mark.skipif(os.name != "posix", reason="the stand-in for Docker is a shell script")


def package(capsys, folder, *options, kind="openrecon"):
    outcome = run(capsys, "package", kind, "-o", folder, *options)
    assert outcome.code == 0, outcome.err
    return folder


def label_of(folder):
    (value,) = re.findall(rf'^LABEL "{re.escape(openrecon.LABEL)}"="(.*)"$', (folder / "Dockerfile").read_text(), re.M)
    return openrecon.checked_label(value)


def after_card(folder, text):
    """The settings of the packaged server, once a scanner has sent `text`."""
    return load_pipeline(folder / "preset.toml").override(with_json(Request(), text).parameters).settings


def test_the_label_keeps_the_rules_and_an_untouched_card_changes_nothing(capsys, tmp_path):
    description = label_of(package(capsys, tmp_path / "app"))
    assert description == json.loads((tmp_path / "app/description.json").read_text())
    expected = Settings(outputs=("complex",), pixels="openrecon", fallback=True)
    assert after_card(tmp_path / "app", openrecon.card(description["parameters"])) == expected


def test_the_server_takes_every_value_that_the_card_offers(capsys, tmp_path):
    fields = label_of(package(capsys, tmp_path))["parameters"]
    plain = after_card(tmp_path, openrecon.card(fields))
    for field in fields[1:]:
        offered = [value["id"] for value in field.get("values", ())]
        offered += [field[end] for end in ("minimum", "maximum") if end in field]
        offered += {"boolean": [True, False], "string": ["phase"]}.get(field["type"], [])
        for value in offered:
            changed = after_card(tmp_path, openrecon.card(fields, **{field["id"]: str(value)})) != plain
            assert changed == (value != field["default"]), field["id"]


def test_a_sites_settings_become_the_defaults(capsys, tmp_path, monkeypatch):
    (tmp_path / "own.toml").write_text("tolerance = 0.01\nweight = 0.25\n[lasal]\nsweeps = 2\n")
    with monkeypatch.context() as patch:
        patch.setenv("SPARSETRON_VIRTUAL_COILS", "12")
        options = "--pipeline", tmp_path / "own.toml", "--method", "lasal", "--set", "deadline=2.5"
        names = "--name", "Knee-2", "--vendor", "Site", "--memory-limit", "8GB", "--cores", 6
        folder = package(capsys, tmp_path / "app", *options, *names)
    description = label_of(folder)
    settings = after_card(folder, openrecon.card(description["parameters"]))
    assert (settings.method, settings.weight, settings.tolerance, settings.deadline) == ("lasal", 0.25, 0.01, 2.5)
    assert (settings.virtual_coils, settings.parameters) == (12, {"lasal": {"sweeps": 2}})
    needs = description["reconstruction"]
    assert (needs["min_required_memory"], needs["min_count_required_cpu_cores"]) == (8000, 6)
    assert "LIMIT:-8000000000}" in (folder / "start-sparsetron").read_text()
    assert len(list(folder.glob("OpenRecon_Site_Knee-2_V*.pdf"))) == 1


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["openrecom"], "Did you mean 'openrecon'"),
        (["openrecon", "--name", 'a"\nRUN b'], "letters and digits"),
        (["fire", "--vendor", "my_site"], "letters and digits"),
        (["fire", "--memory-limit", "much"], "like 8GiB"),
        (["fire", "--set", "anonymize=true"], "the scanner itself writes the patient"),
        (["fire", "--pipeline", "gadgetron"], "one pixel type"),
        (["openrecon", "--set", "outputs=gfactor"], "needs outputs = complex"),
        (["openrecon", "--set", "stages=own.py:gadget,default"], "only built-in stages"),
    ],
)
def test_what_could_not_work_is_refused_and_nothing_is_written(capsys, tmp_path, arguments, reason):
    outcome = run(capsys, "package", *arguments, "-o", tmp_path / "app")
    assert outcome.code == 1 and reason in outcome.err
    assert not list(tmp_path.iterdir())


def test_only_a_folder_of_our_own_is_renewed(capsys, tmp_path):
    (tmp_path / "Dockerfile").write_text("mine")
    assert "holds other files" in run(capsys, "package", "fire", "-o", tmp_path).err
    assert (tmp_path / "Dockerfile").read_text() == "mine"
    package(capsys, tmp_path / "app", kind="fire")
    package(capsys, tmp_path / "app", "--method", "sense", kind="fire")
    (parameters,) = (tmp_path / "app").glob("wip_*.json")
    settings = after_card(tmp_path / "app", parameters.read_text())
    assert settings == Settings(pixels="scanner", method="sense", fallback=True)


def test_the_source_is_this_code_with_all_its_dependencies_but_the_cluster(capsys, tmp_path):
    with tarfile.open(package(capsys, tmp_path) / "source.tar.gz") as source:
        project = tomllib.load(source.extractfile("sparsetron/pyproject.toml"))["project"]
        names = source.getnames()
    assert {"sparsetron/pipelines/presets/openrecon.toml", "sparsetron/recon_core/errors.py"} <= set(names)
    assert not [name for name in names if "__pycache__" in name]
    ours = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = ours["optional-dependencies"]
    wanted = [*ours["dependencies"], *extras["noncartesian"], *extras["pulseq"]]
    assert sorted(text.replace('"', "'") for text in project["dependencies"]) == sorted(wanted)


@pytest.mark.parametrize("kind", ["openrecon", "fire"])
def test_the_pdf_holds_the_whole_guide(capsys, tmp_path, kind):
    (path,) = package(capsys, tmp_path, kind=kind).glob("*.pdf")
    streams = re.findall(rb"stream\n(.*?)\nendstream", path.read_bytes(), re.S)
    shown = b"".join(re.findall(rb"\(((?:\\.|[^\\)])*)\)", b"".join(map(zlib.decompress, streams))))
    guide = (tmp_path / "guide.md").read_text()
    assert "not on a scanner" in guide and "virtualcoils" in guide
    assert re.sub(r"[^a-zA-Z0-9]", "", guide) in re.sub(r"[^a-zA-Z0-9]", "", shown.decode("latin-1"))


def modern_archive(path, layers, compress):
    """As Docker 25 and later save an image: blobs by digest, and layers in gzip under the containerd store."""
    digests = [f"sha256:{hashlib.sha256(layer).hexdigest()}" for layer in layers]
    config = json.dumps({"rootfs": {"type": "layers", "diff_ids": digests}}).encode()
    blobs = [config, *map(compress, layers)]
    names = [f"blobs/sha256/{hashlib.sha256(blob).hexdigest()}" for blob in blobs]
    manifest = json.dumps([{"Config": names[0], "RepoTags": ["any:tag"], "Layers": names[1:]}]).encode()
    files = dict(zip(names, blobs, strict=True)) | {"manifest.json": manifest, "index.json": b"{}", "oci-layout": b"{}"}
    with tarfile.open(path, "w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


def build(folder, docker):
    """Run the build script where neither Sparsetron nor any package is, and `docker` is this script, if any."""
    (tools := folder.parent / "bin").mkdir()
    if docker:
        (tools / "docker").write_text(f"#!/bin/sh\n{docker}\n")
        (tools / "docker").chmod(0o755)
    command = [sys.executable, "-I", "-S", folder / "build.py"]
    return subprocess.run(command, env={"PATH": str(tools)}, capture_output=True, text=True, check=False)


@posix_only
@pytest.mark.parametrize("compress", [bytes, gzip.compress], ids=["plain", "gzip"])
def test_the_archive_of_a_new_docker_is_delivered_in_the_old_format(capsys, tmp_path, compress):
    folder = package(capsys, tmp_path / "app")
    modern_archive(tmp_path / "modern.tar", [b"first" * 999, bytes(1024), bytes(1024)], compress)
    ended = build(folder, f'[ "$1" = build ] || /bin/cp "{tmp_path}/modern.tar" "$3"')
    assert ended.returncode == 0, ended.stderr
    (path,) = folder.glob("*.zip")
    with zipfile.ZipFile(path) as archive:
        assert archive.namelist() == [f"{path.stem}.tar", f"{path.stem}.pdf"]
        tag, config = openrecon.checked_archive(archive.extract(f"{path.stem}.tar", tmp_path))
    assert tag.startswith("openrecon_sparsetron_sparsetron:v") and len(config["rootfs"]["diff_ids"]) == 3


@posix_only
@pytest.mark.parametrize(
    ("docker", "reason"),
    [
        ("", "needs docker or podman or buildah"),
        ("exit 3", "docker build failed with status 3"),
        ('[ "$1" = build ] || /bin/cp ../../damaged.tar "$3"', "is damaged"),
        ("edited", "description.json was changed"),
    ],
)
def test_a_build_that_fails_says_why_and_leaves_nothing(capsys, tmp_path, docker, reason):
    folder = package(capsys, tmp_path / "app")
    modern_archive(tmp_path / "damaged.tar", [b"layer"], bytes.upper)
    if docker == "edited":
        (folder / "description.json").write_text((folder / "description.json").read_text().replace("9002", "9003"))
    before = sorted(folder.iterdir())
    ended = build(folder, docker)
    assert ended.returncode == 1 and reason in ended.stderr and "Traceback" not in ended.stderr
    assert sorted(folder.iterdir()) == before
