"""The zips for OpenRecon and FIRE, unpacked and run as a scanner would. `.ci/container` builds them."""

import configparser
import json
import os
import re
import shlex
import shutil
import subprocess
import zipfile
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import psutil
import pytest

from tests.support import openrecon
from tests.support.online import LOOPBACK, PATIENCE, eventually, serving, talk

BUILT = os.environ.get("SPARSETRON_TEST_APPLICATIONS")
# buildah and a chroot share the machine's network, so the server gets a free port on loopback.
VARIABLES = {"SPARSETRON_HOST": LOOPBACK, "SPARSETRON_PORT": "0", "NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
pytestmark = pytest.mark.skipif(not BUILT, reason="needs the applications that .ci/container builds")


def output(*command):
    ended = subprocess.run(command, capture_output=True, text=True, check=False, stdin=subprocess.DEVNULL)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout.strip()


@pytest.fixture
def unpack(tmp_path):
    def of_kind(kind):
        (path,) = Path(BUILT, kind).glob("*.zip")
        with zipfile.ZipFile(path) as archive:
            archive.extractall(tmp_path / "zip")
        assert (tmp_path / "zip" / f"{path.stem}.pdf").read_bytes().startswith(b"%PDF-")
        return tmp_path / "zip", path.stem

    yield of_kind
    shutil.rmtree(tmp_path)


@contextmanager
def started(command, console, log, **options):
    """Gives the server's process and its port. In the end, it must stop when told and have compiled nothing."""
    with console.open("wb") as file:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, **options)
    family = [psutil.Process(process.pid)]
    try:
        eventually(lambda: (log.exists() and "Listening" in log.read_text()) or process.poll() is not None, PATIENCE)
        assert process.poll() is None, console.read_text() + log.read_text()
        family += family[0].children(recursive=True)
        (server,) = (member for member in family if member.name() == "sparsetron")
        assert "data loaded from" not in log.read_text()  # The port did not wait for the kernels.
        yield server, int(re.search(r"Listening on \S+:(\d+)", log.read_text())[1])
        server.terminate()
        assert process.wait(PATIENCE) == 0
        assert "data loaded from" in log.read_text() and "data saved to" not in log.read_text()
    finally:
        for member in family:
            if member.is_running():
                member.kill()
        process.wait()


def test_the_openrecon_zip_installs_and_reconstructs_a_scan(unpack, tmp_path):
    folder, stem = unpack("openrecon")
    assert sorted(path.name for path in folder.iterdir()) == [f"{stem}.pdf", f"{stem}.tar"]
    tag, image = openrecon.checked_archive(folder / f"{stem}.tar")
    config = image["config"]
    description = openrecon.checked_label(config["Labels"][openrecon.LABEL])
    general = description["general"]
    assert stem == f"OpenRecon_{general['vendor']}_{general['id']}_V{general['version']}"
    assert tag == f"openrecon_{general['vendor']}_{general['id']}:v{general['version']}".lower()
    assert (image["os"], image["architecture"], list(config["ExposedPorts"])) == ("linux", "amd64", ["9002/tcp"])
    assert not config.get("Entrypoint") and not config.get("Volumes")

    output("buildah", "rmi", tag)  # So that what runs is what is in the zip.
    container = output("buildah", "from", "--quiet", f"docker-archive:{folder / stem}.tar")
    try:
        assert "SPARSETRON_PORT:-9002}" in output("buildah", "run", container, "cat", *config["Cmd"])
        variables = [f"--env={name}={value}" for name, value in VARIABLES.items()]
        log = tmp_path / "log"
        with started(["buildah", "run", *variables, container, *config["Cmd"]], log, log) as (server, port):
            assert set(server.uids()) == {0}
            session, truth = openrecon.scanner_session("openrecon", openrecon.card(description["parameters"]))
            reply = talk(port, session)
            openrecon.check_injector_images(reply.images)
            assert openrecon.misfit(reply.pixels, truth) < 0.05

            changed = openrecon.card(description["parameters"], method="lasal", virtualcoils="3")
            session, _ = openrecon.scanner_session("openrecon", changed)
            with serving(tmp_path) as local:
                expected = np.abs(talk(local.port, session).pixels)
            # The image may have other releases of the libraries, and targets another CPU.
            assert (
                openrecon.misfit(talk(port, session).pixels, expected) < 1e-3 < openrecon.misfit(reply.pixels, expected)
            )
    finally:
        output("buildah", "rm", container)


def test_the_fire_zip_leads_from_its_workflow_to_a_chroot_that_reconstructs_a_scan(unpack, tmp_path):
    folder, _ = unpack("fire")
    (program,) = folder.glob("Ice/*.ipr")
    marshal = ElementTree.parse(program.with_suffix(".xml")).find("{OpenRecon}Marshal")
    ini, parameters = (
        folder / marshal.findtext(f"{{OpenRecon}}{name}").replace("%CustomerIceProgs%", "Ice").replace("\\", "/")
        for name in ("IniFile", "JsonConfig")
    )
    settings = configparser.ConfigParser()
    settings.read_string(ini.read_text())
    image, root = folder / "Ice/fire/chroot" / settings["chroot"]["chroot_image_name"], tmp_path / "root"

    output("e2fsck", "-fn", image)
    assert output("blkid", "-p", "-o", "value", "-s", "TYPE", image) == "ext3"
    assert re.search(r"character special\s+Mode:\s+0666.*01:03", output("debugfs", "-R", "stat dev/null", image), re.S)
    root.mkdir()
    output("debugfs", "-R", f"rdump / {root}", image)  # Mounting it would need a loop device.
    (root / "tmp/share/sparsetron/raw").mkdir(parents=True)

    command = shlex.split(settings["chroot"]["chroot_command"])
    log = root / command[1].lstrip("/")
    with started([shutil.which("chroot"), root, *command], tmp_path / "console", log, env=VARIABLES) as (server, port):
        assert settings["chroot"]["chroot_search_string"] in server.name()
        assert json.loads(parameters.read_text())["parameters"]
        session, truth = openrecon.scanner_session(marshal.findtext("{OpenRecon}Config"), parameters.read_text())
        pixels = talk(port, session).pixels
    assert pixels.dtype == np.int16 and 1000 < pixels.max() < 4096
    assert openrecon.misfit(pixels, truth) < 0.05
    assert len(list((root / "tmp/share/sparsetron/raw").iterdir())) == 1
