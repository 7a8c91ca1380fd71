"""What a Siemens scanner demands of an OpenRecon application, and a scan as it sends one.

The rules are those of Siemens' schema 1.1.0, of the checks in neurodesk/openrecon, and of the Docker Image
Specification v1.2. They are written out here, and use nothing of `pipelines.packaging`.
"""

import base64
import hashlib
import json
import re
import tarfile
from dataclasses import replace

import numpy as np

from gadgets.mrd import wire
from gadgets.mrd.messages import Flag
from tests.support.online import CLOSE, encoded, small_scan

LABEL = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
_REGULATORY = {
    *("device_trade_name", "production_identifier", "manufacturer_address", "made_in", "manufacture_date"),
    *("material_number", "gtin", "udi", "safety_advices", "special_operating_instructions"),
    "additional_relevant_information",
}
_COUNTS = {"min_required_memory", "min_count_required_cpu_cores", "min_count_required_gpus", "min_required_gpu_memory"}
_SWITCHES = {"can_use_gpu", "can_process_adjustment_data", "require_readout_filter_off"}
_RANGE = {"minimum", "maximum", "unit"}
_FIELDS = {
    "int": (int, _RANGE),
    "double": (float, _RANGE),
    "string": (str, set()),
    "boolean": (bool, set()),
    "choice": (str, {"values"}),
}


def checked_label(value):
    """The description in a label, which must keep every rule."""
    description = json.loads(base64.b64decode(value, validate=True))
    assert set(description) == {"general", "reconstruction", "parameters"}
    general, reconstruction, fields = (description[part] for part in ("general", "reconstruction", "parameters"))

    assert set(general) == {"name", "version", "vendor", "information", "id", "regulatory_information"}
    assert re.fullmatch(r"\d+\.\d+\.\d+", general["version"])
    assert set(general["regulatory_information"]) == _REGULATORY
    texts = general["id"], general["vendor"], general["name"]["en"], general["information"]["en"]
    assert all(isinstance(text, str) for text in (*texts, *general["regulatory_information"].values()))

    fixed = {
        "transfer_protocol": {"protocol": "ISMRMRD", "version": "1.4.1"},
        "port": 9002,
        "emitter": "raw",
        "injector": "compleximage",
        "content_qualification_type": "RESEARCH",
    }
    assert set(reconstruction) == {*fixed, *_COUNTS, *_SWITCHES}
    assert {name: reconstruction[name] for name in fixed} == fixed
    assert all(type(reconstruction[name]) is int and reconstruction[name] >= 0 for name in _COUNTS)
    assert all(type(reconstruction[name]) is bool for name in _SWITCHES)
    assert reconstruction["min_count_required_cpu_cores"] >= 1

    assert len({field["id"] for field in fields}) == len(fields) <= 14
    assert [field["type"] for field in fields if field["id"] == "config"] == ["choice"]
    for field in fields:
        _check_field(field)
    return description


def _check_field(field):
    kind, own = _FIELDS[field["type"]]
    assert re.fullmatch("[A-Za-z0-9]+", field["id"])
    assert set(field) == {"type", "id", "label", "information", "default", *own}
    assert field["label"]["en"] and field["information"]["en"] and type(field["default"]) is kind
    if "values" in own:
        assert all(set(value) == {"id", "name"} and value["id"] and value["name"]["en"] for value in field["values"])
        assert field["default"] in [value["id"] for value in field["values"]]
    if "unit" in own:
        numbers = field["minimum"], field["default"], field["maximum"]
        assert list(numbers) == sorted(numbers) and 1 <= len(field["unit"]["en"]) <= 3
        assert all(type(number) is kind and abs(number) < 2**31 for number in numbers)
        assert kind is int or all((number / 0.1).is_integer() for number in numbers)


def checked_archive(path):
    """The tag and the config of an image archive, which must be in the format of Docker before version 25."""
    with tarfile.open(path, "r:") as archive:
        (manifest,) = json.load(archive.extractfile("manifest.json"))
        config, (tag,) = archive.extractfile(manifest["Config"]).read(), manifest["RepoTags"]
        assert manifest["Config"] == f"{hashlib.sha256(config).hexdigest()}.json"
        config, parent, names = json.loads(config), None, {"manifest.json", "repositories", manifest["Config"]}
        for name, digest in zip(manifest["Layers"], config["rootfs"]["diff_ids"], strict=True):
            layer = re.fullmatch("([0-9a-f]{64})/layer.tar", name)[1]
            assert f"sha256:{hashlib.sha256(archive.extractfile(name).read()).hexdigest()}" == digest
            assert archive.extractfile(f"{layer}/VERSION").read() == b"1.0"
            about = json.load(archive.extractfile(f"{layer}/json"))
            assert (about["id"], about.get("parent")) == (layer, parent)
            names |= {layer, name, f"{layer}/VERSION", f"{layer}/json"}
            parent = layer
        repository, version = tag.split(":")
        assert json.load(archive.extractfile("repositories")) == {repository: {version: parent}}
        assert sorted(archive.getnames()) == sorted(names)
    return tag, config


def card(fields, **changes):
    """The JSON of a scanner, which sends every field, as text."""
    values = {field["id"]: str(field["default"]) for field in fields} | changes
    return json.dumps({"version": "1.1.0", "parameters": values})


def scanner_session(config, parameters, **protocol):
    """The bytes from a Siemens scanner, and the magnitudes (image, y, x) that it should get, up to one factor.

    It sends no noise, ends its strings with NUL, and uses the other sign of the Fourier transform.
    """
    scan = small_scan(**{"slices": 2, "noise_scan": False, "noise": 0.002} | protocol)
    xml, count = re.subn("(?<=<systemVendor>)[^<]*", "SIEMENS", scan.simulated.xml)
    assert count == 1
    readouts = [replace(one, data=one.data.conj()) for one in scan.readouts if not one.head.flags & Flag.NOISE]
    opening = wire.ConfigName(config), wire.HeaderText(f"{xml}\0".encode()), wire.Text(f"{parameters}\0")
    truth = np.concatenate([scan.simulated.truth(index) for index in range(scan.simulated.protocol.slices)])
    return encoded(*opening, *readouts, CLOSE), truth


def misfit(pixels, truth):
    """The relative error of the magnitudes, after one factor for the whole series."""
    found = np.abs(pixels).astype(float)
    return np.linalg.norm(found * np.vdot(found, truth) / np.vdot(found, found) - truth) / np.linalg.norm(truth)


def check_injector_images(images):
    """What the applications that are known to work with the compleximage injector have in common."""
    assert images
    for image in images:
        assert (image.data.dtype, image.image_type, image.channels) == (np.complex64, 5, 1)
        assert (image.meta["DataRole"], image.meta["Keep_image_geometry"]) == ("Image", "1")
        np.testing.assert_allclose(np.array(image.meta["ImageRowDir"], float), image.read_dir, atol=1e-6)
        np.testing.assert_allclose(np.array(image.meta["ImageColumnDir"], float), image.phase_dir, atol=1e-6)
        assert min(image.field_of_view) > 0
    assert 0.25 < max(np.abs(image.data).max() for image in images) <= 1
