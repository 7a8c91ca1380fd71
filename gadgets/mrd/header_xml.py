"""Turns the bytes of a header into a tree, whatever their encoding, namespace and padding."""

import codecs
import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from recon_core import InputError

MAX_HEADER_BYTES = 16 << 20

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_DECLARED_ENCODING = re.compile(r"""\A(\s*<\?xml[^>]*?)\s+encoding\s*=\s*["']([\w.:-]+)["']""")
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_BARE_AMPERSAND = re.compile(r"&(?!\w+;|#\d+;|#x[0-9a-fA-F]+;)")


def read_xml(source: bytes | str, repairs: list[str]) -> tuple[str, Element]:
    """The header as text that can be written again as UTF-8, and its tree with namespaces dropped."""
    if len(source) > MAX_HEADER_BYTES:
        raise InputError(f"The XML header has {len(source)} bytes; the limit is {MAX_HEADER_BYTES}.")
    text = source if isinstance(source, str) else _decode(bytes(source), repairs)
    text = _DECLARED_ENCODING.sub(r'\1 encoding="utf-8"', text.strip("\ufeff\x00 \t\r\n"))
    if not text:
        raise InputError("The XML header is empty. An MRD scan needs one, with at least one <encoding>.")
    try:
        root = _parse(text)
    except InputError:
        text = _BARE_AMPERSAND.sub("&amp;", _FORBIDDEN.sub(" ", text))
        root = _parse(text)
        repairs.append("The header holds control characters or a bare ampersand, which XML forbids; they were mended.")
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return text, root


def _parse(text: str) -> Element:
    try:
        return ElementTree.fromstring(text)
    except DefusedXmlException:
        raise InputError("The XML header declares entities, which are not read. Remove its DOCTYPE.") from None
    except (ParseError, ValueError) as error:
        raise InputError(f"The header is not well-formed XML ({error}). Convert the scan again.") from None


def _decode(source: bytes, repairs: list[str]) -> str:
    for mark, encoding in _MARKS:
        if source.startswith(mark):
            return source[len(mark) :].decode(encoding, "replace").rstrip("\ufffd")
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if source.startswith("<".encode(encoding)):
            return source.decode(encoding, "replace").rstrip("\ufffd")
    declared = _DECLARED_ENCODING.match(source[:200].decode("latin-1"))
    # A declaration that could be read as ASCII is not in the wide encoding that it may claim.
    named = [declared[2]] if declared and not re.match("(?i)utf|ucs", declared[2]) else []
    for encoding in (*named, "utf-8"):
        try:
            return source.decode(encoding)
        except (LookupError, ValueError):
            continue
    repairs.append("Some bytes of the header are not in its encoding; they were read as Windows-1252. Check the names.")
    text = source.decode("utf-8", "surrogateescape")
    return _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)
