"""Writes images in the format that the output's name asks for. Each format is a module with a function `save`.

`save(store, path)` returns the files that it wrote, `path` first.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from gadgets.mrd.header import Header
from pipelines.writers.image_store import ImageStore
from pipelines.writers.staging import staged, writing
from recon_core.errors import InputError, unknown_name

__all__ = ["FORMATS", "open_output", "output_format", "output_name"]

# The first suffix of each format is the one that we give to a name of our own making.
FORMATS = {
    "hdf5": (".h5", ".hdf5"),
    "nifti": (".nii.gz", ".nii"),
    "dicom": ("",),
    "png": (".png",),
    "npy": (".npy",),
    "cfl": (".cfl",),
}
_ALIASES = {"h5": "hdf5", "mrd": "hdf5", "ismrmrd": "hdf5", "nii": "nifti", "nii.gz": "nifti", "dcm": "dicom"}
# HDF5 under one of these names would only puzzle the program that opens it.
_FOREIGN = (".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".bmp", ".mat", ".npz", ".nrrd", ".mha", ".hdr", ".html", ".gz")

log = logging.getLogger("sparsetron")


@contextmanager
def open_output(
    path: str | Path,
    header: Header,
    format: str | None = None,
    *,
    anonymize: bool = False,
    inputs: Iterable[str | Path] = (),
    warn: Callable[[str], None] = log.warning,
) -> Iterator[ImageStore]:
    """Take images with `.write(image)`. The output appears when the block ends well, and replaces none of `inputs`."""
    path = Path(path)
    format = output_format(path, format)
    if format in ("cfl", "nifti") and not path.name.lower().endswith(FORMATS[format]):
        path = Path(f"{path}{FORMATS[format][0]}")  # BART and NIfTI readers go by the suffix.
    with (
        staged(path, inputs, folder=format == "dicom") as draft,
        ImageStore(draft.parent, path, header, warn, as_sent=format == "hdf5", anonymize=anonymize) as store,
    ):
        yield store
        with writing(path):
            writer = import_module(f"{__name__}.{format}")
            names = [file.name for file in writer.save(store, draft)]
    if format == "dicom":
        writer.remove_stale(path, names)
    store.files = [path] if format == "dicom" else [path, *(path.with_name(name) for name in names[1:])]


def output_format(path: str | Path, format: str | None = None) -> str:
    """The format that is asked for, or else the one that the name implies, or else "hdf5"."""
    name = Path(path).name.lower()
    implied = next((kind for kind, suffixes in FORMATS.items() if kind != "dicom" and name.endswith(suffixes)), None)
    if name == "-":
        raise InputError("Images cannot be written to standard output. Name a file after -o.")
    if format is None:
        if name.endswith(".dcm"):
            raise InputError(f"Cannot write {path}: DICOM is a folder of files. Use -o FOLDER --format dicom.")
        if implied is None and name.endswith(_FOREIGN):
            raise InputError(f"Cannot write {path}: use .h5, .nii, .nii.gz, .png, .npy, .cfl or --format dicom.")
        return implied or "hdf5"
    format = _known_format(format)
    if implied not in (None, format) and format != "dicom":
        raise InputError(f"--format {format} contradicts the name {path}. End it in {FORMATS[format][0]}.")
    return format


def output_name(input: str | Path, format: str | None = None) -> str:
    """The name of the output of `input` in a folder of outputs, such as STEM.h5."""
    return Path(input).stem + FORMATS[_known_format(format or "hdf5")][0]


def _known_format(text: str) -> str:
    name = text.lower().lstrip(".")
    name = _ALIASES.get(name, name)
    if name not in FORMATS:
        raise unknown_name("format", text, FORMATS)
    return name
