"""Image attributes to and from ISMRMRD's meta XML."""

import re
from collections.abc import Mapping, Sequence
from html import escape

from defusedxml import ElementTree

from recon_core.errors import InputError

# XML 1.0 has no way to write these, and Gadgetron refuses an image whose meta does not parse.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def encode_meta(attributes: Mapping[str, Sequence[str]]) -> bytes:
    """The meta XML, or no bytes for no attributes. Names with no value are left out: the C++ library refuses them.

    The result is ASCII, with other characters as references, so that its length in bytes and in characters agree.
    """
    entries = [
        f"<meta>{_element('name', name)}{''.join(_element('value', value) for value in values)}</meta>"
        for name, values in attributes.items()
        if values
    ]
    if not entries:
        return b""
    xml = f'<?xml version="1.0" encoding="UTF-8"?><ismrmrdMeta>{"".join(entries)}</ismrmrdMeta>'
    return xml.encode("ascii", "xmlcharrefreplace")


def decode_meta(xml: bytes | str) -> dict[str, list[str]]:
    """The values of each name. A name that appears twice has its values joined."""
    xml = (xml.encode() if isinstance(xml, str) else xml).rstrip(b"\0").strip()
    if not xml:
        return {}
    try:
        root = ElementTree.fromstring(xml)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"An image's attributes are not valid XML: {error}.") from None
    attributes: dict[str, list[str]] = {}
    for entry in root.iterfind("meta"):
        values = attributes.setdefault(entry.findtext("name", ""), [])
        values.extend(value.text or "" for value in entry.iterfind("value"))
    return attributes


def _element(tag: str, text: str) -> str:
    safe = escape(_FORBIDDEN.sub("\ufffd", text), quote=False).replace("\r", "&#13;")
    return f"<{tag}>{safe}</{tag}>"
