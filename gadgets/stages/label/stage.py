"""The header and the attributes of each image."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

import recon_core
from gadgets.dialects.orientation import orientation_attributes
from gadgets.mrd.header import Header
from gadgets.mrd.messages import AcquisitionHeader, Image, ImageHeader, ImageType, Series
from gadgets.scan import Scan
from gadgets.scan.messages import Solution
from gadgets.stages.label.distortion import distortion_attributes
from gadgets.stages.label.injector import pixel_maker
from gadgets.stages.label.pixels import Pixels

SERIES_PER_SPACE = 10
# The series, image type and DataRole of each output.
_OUTPUTS = {
    "magnitude": (Series.MAGNITUDE, ImageType.MAGNITUDE, "Image"),
    "phase": (Series.PHASE, ImageType.PHASE, "Image"),
    "complex": (Series.COMPLEX, ImageType.COMPLEX, "Image"),
    "maps": (Series.COIL_MAPS, ImageType.COMPLEX, "CoilMap"),
    "gfactor": (Series.GFACTOR, ImageType.MAGNITUDE, "Gfactor"),
    "noise": (Series.NOISE, ImageType.MAGNITUDE, "Std_Map"),
    "snr": (Series.SNR, ImageType.MAGNITUDE, "SNR_MAP"),
}
_SUSPECT = "SUSPECT: the samples contradict their layout"
_COPIED = [name for name in ImageHeader._fields if name in AcquisitionHeader._fields and name != "flags"]


def label(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """Send one `Image` for each contrast and each of `settings.outputs`."""
    maker = pixel_maker(scan)
    sent: Counter[int] = Counter()
    for message in messages:
        if not isinstance(message, Solution):
            yield message
            continue
        space, record = message.heads[0].encoding_space_ref, _record(message, scan)
        for output in dict.fromkeys(scan.settings.outputs):
            values = _values(message, output)
            if values is None:
                continue
            maker.choose_scale(space, output, values, message.result.noise)
            series, image_type, role = _OUTPUTS[output]
            series += SERIES_PER_SPACE * space
            for value, source in zip(values, message.heads, strict=False):
                sent[series] += 1
                head = _head(source, message, scan)._replace(
                    image_type=image_type, image_series_index=series % 65536, image_index=sent[series] % 65536
                )
                pixels = maker.make(space, output, value)
                attributes = {"DataRole": [role], **record, **_display(head, pixels, output, maker.top)}
                attributes |= distortion_attributes(source, scan)
                if pixels.clipped:
                    warning = f"Pixels of the {output} series were clipped at {maker.top}. Set a smaller scale."
                    attributes["SparsetronWarnings"] = [*record.get("SparsetronWarnings", ()), warning]
                    scan.journal.warn(warning, local=True)
                yield Image(head, pixels.data, {name: list(texts) for name, texts in attributes.items()})


def _values(solution: Solution, output: str) -> np.ndarray | None:
    """(image, channel, z, y, x). The maps are one image, whose channels are the coils of one set after another."""
    image = solution.result.image
    size = (1, *image.shape[1:])[-3:]
    if output in ("magnitude", "phase", "complex"):
        values = np.abs(image) if output == "magnitude" else np.angle(image) if output == "phase" else image
    elif output in solution.result.extras:
        values = solution.result.extras[output]
    else:
        return None  # A fallback image has no extras.
    return values.reshape(1 if output == "maps" else len(image), -1, *size)


def _head(source: AcquisitionHeader, solution: Solution, scan: Scan) -> ImageHeader:
    depth, height, width = solution.space.encoded.field_of_view
    head = ImageHeader(field_of_view=(width, height, depth), **{name: getattr(source, name) for name in _COPIED})
    if not any(head.read_dir) and not any(head.phase_dir):
        scan.journal.facts["orientation"] = "not given; taken as transverse"
        return head._replace(read_dir=(1.0, 0.0, 0.0), phase_dir=(0.0, 1.0, 0.0), slice_dir=(0.0, 0.0, 1.0))
    if not any(head.slice_dir):
        x, y, z = np.cross(head.read_dir, head.phase_dir).tolist()
        return head._replace(slice_dir=(x, y, z))
    return head


def _record(solution: Solution, scan: Scan) -> dict[str, list[str]]:
    """What made the image. It holds nothing that depends on the pace of the scan, a deadline aside."""
    result, remarks = solution.result, solution.remarks
    comments = {"failure": ["FALLBACK: zero-filled, may be aliased"], "deadline": ["DEADLINE: solve cut short"]}
    record = {
        "ImageProcessingHistory": ["SPARSETRON", result.method.upper()],
        "SequenceDescriptionAdditional": ["SPARSETRON_FALLBACK" if result.method == "fallback" else "SPARSETRON"],
        "ImageComments": [*[_SUSPECT] * remarks.suspect, *comments.get(result.stopped_by, [])],
        "SparsetronVersion": [recon_core.__version__],
        "SparsetronMethod": [result.method],
        "SparsetronTemporal": [solution.temporal],
        "SparsetronSettings": [scan.settings.model_dump_json(exclude_defaults=True, exclude={"peer"})],
        "SparsetronNoiseSource": [scan.journal.facts.get("noise", _noise_source(scan))],
        "SparsetronNoiseLevel": [f"{result.noise:.4g}"],
        "SparsetronIterations": [str(result.iterations)],
        "SparsetronStoppedBy": [result.stopped_by],
        "SparsetronResidual": [f"{result.residual:.3g}"],
        "SparsetronRepairs": list(solution.repairs),
        "SparsetronWarnings": [*remarks.warnings, *solution.warnings, *result.warnings],
        "SparsetronSuspect": ["1"] * remarks.suspect,
        "SparsetronReplacesEarlier": ["1"] * remarks.replaces,
        **orientation_attributes(scan),
        **_diffusion(scan.header, solution.heads[0].set),
    }
    return {name: texts for name, texts in record.items() if texts}


def _diffusion(header: Header, set_: int) -> dict[str, list[str]]:
    if (weighting := header.weighting(set_)) is None:
        return {}
    direction = [f"{part:.9g}" for part in weighting.direction]
    return {"SparsetronBValue": [f"{weighting.b_value:.9g}"], "SparsetronDiffusionDirection": direction}


def _noise_source(scan: Scan) -> str:
    return "estimated from the data" if scan.known_noise is None else "whitened upstream"


def _display(head: ImageHeader, pixels: Pixels, output: str, top: int) -> dict[str, list[str]]:
    """The scale, and the attributes by which a Siemens scanner orients and windows an image."""
    attributes = {
        "SparsetronScale": [f"{pixels.scale:.9g}"],
        "ImageRowDir": [f"{value:.9f}" for value in head.read_dir],
        "ImageColumnDir": [f"{value:.9f}" for value in head.phase_dir],
    }
    if pixels.offset:
        attributes["SparsetronOffset"] = [f"{pixels.offset:.9g}"]
    if pixels.data.dtype.kind in "iu":
        width = top + 1 if output == "phase" else max(2, int(np.percentile(pixels.data, 99.9)))
        attributes |= {"WindowCenter": [str(width // 2)], "WindowWidth": [str(width)]}
    return attributes
