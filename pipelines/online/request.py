"""What a peer asks for, read from its config message and its JSON parameters."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from defusedxml import ElementTree

from gadgets.mrd.wire import ConfigName, ConfigText
from pipelines.configuration import preset_names
from pipelines.online.parameters import PRESET_KEYS, is_json, read_parameters

ENTRY_MODULE = "pipelines.online.external"
_NOISE_PREFIX = "GadgetronNoiseCovarianceMatrix_"
_CHAIN_PARTS = {"version", "stream", "gadget", "readers", "reader", "writers", "writer"}
# How Gadgetron's old PythonGadget finds its module. They reach us among our own properties.
_LAUNCH_PROPERTIES = {"python_module", "python_class", "python_path"}
# Gadgetron's chains that give no images: they measure noise, or only ask whether the server is there.
_IMAGELESS_NAMES = {"default_measurement_dependencies", "default_measurement_dependencies_ismrmrd_storage", "isalive"}


@dataclass(frozen=True)
class Request:
    """One connection's wishes. Nothing in it is trusted.

    Attributes:
        peer: "gadgetron" or "client", by the shape of the config.
        properties: Settings from XML, all of which must be ours.
        parameters: Settings from JSON, among which a scanner has its own.
        noise_query: The measurement ID, if this connection only asks about a stored noise scan.
        noise_only: Keep the noise and send no images.
        refusal: Why the config cannot be run.
    """

    peer: str = "client"
    preset: str = "default"
    properties: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    noise_query: str | None = None
    noise_only: bool = False
    refusal: str = ""


def chain_files() -> dict[str, Path]:
    """The Gadgetron chains that we ship, by name."""
    return {path.stem: path for path in sorted((Path(__file__).parents[1] / "chains").glob("*.xml"))}


def read_config(config: ConfigName | ConfigText) -> Request:
    text = (config.name if isinstance(config, ConfigName) else config.text).lstrip("\ufeff").strip()
    if isinstance(config, ConfigText) and is_json(text):
        return with_json(Request(), text)
    if isinstance(config, ConfigName) or not text.startswith("<"):
        return _named(text)
    if text.startswith("<?xml") and text.find("?>") == len(text) - 2:
        return Request("gadgetron")  # Its <external> has no <configuration>.
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        chain = any(f"<{part}" in text for part in _CHAIN_PARTS)
        peer = "gadgetron" if "<configuration" in text and not chain else "client"
        return Request(peer, refusal=f"The config is not valid XML: {error}.")
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag == "configuration" and not any(child.tag in _CHAIN_PARTS for child in root):
        return _configured("gadgetron", _properties(root))
    return _chain(root)


def with_json(request: Request, text: str) -> Request:
    """The request after a client's text message. Plain text is only a log."""
    if not is_json(text):
        return request
    values = read_parameters(text)
    names = [str(values.pop(key)) for key in PRESET_KEYS if key in values]
    if names:
        named = _named(names[-1])
        request = replace(request, preset=named.preset, noise_only=named.noise_only, refusal=named.refusal)
    return replace(request, parameters=request.parameters | values)


def _named(name: str) -> Request:
    stem = name.strip().lower().removesuffix(".xml")
    if stem in _IMAGELESS_NAMES:
        return Request(noise_only=True)
    if stem in chain_files() and stem not in preset_names():
        return read_config(ConfigText(chain_files()[stem].read_text(encoding="utf-8")))
    return Request(preset=name)


def _configured(peer: str, properties: dict[str, str]) -> Request:
    settings = {name: value for name, value in properties.items() if name not in _LAUNCH_PROPERTIES}
    return Request(peer, settings.pop("pipeline", "default"), settings)


def _chain(root: Element) -> Request:
    """A whole chain, which only a client sends. We run it if all that it does is hand the scan to us."""
    gadgets = {
        gadget.findtext("classname", "").strip() or "an unnamed gadget": gadget for gadget in root.iter("gadget")
    }
    if "NoiseSummaryGadget" in gadgets:
        name = _properties(gadgets["NoiseSummaryGadget"]).get("noise_file", "")
        return Request(noise_query=name.removeprefix(_NOISE_PREFIX))

    externals = list(root.iter("external"))
    foreign = [name for name in gadgets if name != "ImageFinishGadget"]
    foreign += ["an external gadget" for external in externals if not _is_ours(external)]
    if foreign or len(externals) != 1:
        parts = ", ".join(name[:60] for name in foreign[:4]) + (" and more" if len(foreign) > 4 else "")
        return Request(
            refusal=f"This server is Sparsetron and cannot run a chain of other gadgets ({parts or 'unknown'}). "
            f"Name one of its presets instead: {', '.join(preset_names())}."
        )
    properties = _external_properties(externals[0])
    properties.pop("peer", None)  # It is written for the link from Gadgetron, and no Gadgetron stands between.
    return _configured("client", properties)


def _is_ours(external: Element) -> bool:
    execute = external.find("execute")
    return execute.get("name") == ENTRY_MODULE if execute is not None else "peer" in _external_properties(external)


def _external_properties(external: Element) -> dict[str, str]:
    configuration = external.find("configuration")
    return {} if configuration is None else _properties(configuration)


def _properties(parent: Element) -> dict[str, str]:
    """Both spellings: `<property name= value=/>`, and `<name>` and `<value>` as children."""
    return {
        entry.get("name", entry.findtext("name", "")).strip(): entry.get("value", entry.findtext("value", "")).strip()
        for entry in parent.iterfind("property")
    }
