"""Rewrites a scan's header, as text and as read, with what its sequence says."""

from collections.abc import Iterable
from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement, tostring

from gadgets.mrd.header import EncodingSpace, Header, parse_header
from gadgets.mrd.header_xml import read_xml

_NAMESPACE = "http://www.ismrm.org/ISMRMRD"
_LIMITS = (
    *("kspace_encode_step_1", "kspace_encode_step_2"),
    *("average", "slice", "contrast", "phase", "repetition", "set", "segment"),
)


def rewritten(header: Header, space: EncodingSpace, parameters: dict[str, list[float]]) -> Header:
    """The old encoding and timing go, since they describe the interpreter's protocol. Diffusion weightings stay."""
    _, root = read_xml(header.xml or "<ismrmrdHeader><encoding/></ismrmrdHeader>", [])
    place = list(root).index(root.findall("encoding")[0])
    diffusion = [each for each in root.findall("sequenceParameters/*") if each.tag.startswith("diffusion")]
    for old in (*root.findall("encoding"), *root.findall("sequenceParameters")):
        root.remove(old)
    timing = _element("sequenceParameters", [(name, each) for name, values in parameters.items() for each in values])
    timing.extend(diffusion)
    root[place:place] = [_encoding(space), timing]
    root.set("xmlns", _NAMESPACE)
    # What was mended in the old encoding no longer matters.
    return replace(parse_header('<?xml version="1.0" encoding="utf-8"?>\n' + tostring(root, "unicode")), repairs=())


def _encoding(space: EncodingSpace) -> Element:
    grids = [
        (name, [("matrixSize", _xyz(grid.matrix)), ("fieldOfView_mm", _xyz(grid.field_of_view))])
        for name, grid in (("encodedSpace", space.encoded), ("reconSpace", space.recon))
    ]
    limits = [(name.replace("encode_", "encoding_"), list(vars(space.limits[name]).items())) for name in _LIMITS]
    factors = [("kspace_encoding_step_1", space.acceleration[1]), ("kspace_encoding_step_2", space.acceleration[0])]
    parallel = [("parallelImaging", [("accelerationFactor", factors), ("calibrationMode", space.calibration_mode)])]
    return _element(
        "encoding",
        [
            *grids,
            ("encodingLimits", limits),
            ("trajectory", space.trajectory),
            ("trajectoryDescription", [("identifier", space.trajectory_identifier)]),
            *(parallel if space.calibration_mode else ()),
        ],
    )


def _xyz(sizes: tuple) -> list[tuple[str, object]]:
    return list(zip("xyz", sizes[::-1], strict=True))


def _element(tag: str, children: Iterable[tuple[str, object]]) -> Element:
    element = Element(tag)
    for name, content in children:
        if isinstance(content, list):
            element.append(_element(name, content))
        else:
            SubElement(element, name).text = f"{content:.7g}" if isinstance(content, float) else str(content)
    return element
