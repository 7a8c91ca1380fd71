"""ISMRMRD HDF5: the header as /dataset/xml, and each series as /dataset/image_N."""

from pathlib import Path

import h5py
import numpy as np

from gadgets.mrd.messages import Image
from gadgets.mrd.meta import encode_meta
from pipelines.hdf5_types import IMAGE_HEAD
from pipelines.writers.shelf import Entry, Shelf


def save(shelf: Shelf, path: Path) -> list[Path]:
    # Through a Python file, a full disk is an ordinary OSError.
    with path.open("w+b") as file, h5py.File(file, "w") as root:
        dataset = root.create_group("dataset")
        dataset.create_dataset("xml", data=[shelf.header.xml.encode()], dtype=h5py.string_dtype("ascii"))
        for entries in shelf.series().values():
            name = f"image_{entries[0].head.image_series_index}"
            _save_series(dataset.create_group(f"{name}_{len(dataset)}" if name in dataset else name), shelf, entries)
    return [path]


def _save_series(group: h5py.Group, shelf: Shelf, entries: list[Entry]) -> None:
    """The tables can grow, as ISMRMRD's libraries expect when they append."""
    count, shape, stored = len(entries), entries[0].shape, _stored_type(entries[0].dtype)
    data = group.create_dataset("data", (count, *shape), stored, maxshape=(None, *shape), chunks=(1, 1, 1, *shape[2:]))
    heads = group.create_dataset("header", (count,), IMAGE_HEAD, maxshape=(None,))
    attributes = group.create_dataset("attributes", (count,), h5py.string_dtype("ascii"), maxshape=(None,))
    for index, entry in enumerate(entries):
        pixels, meta = shelf.pixels(entry), encode_meta(entry.attributes)
        data[index] = pixels.view(stored)
        heads[index] = np.frombuffer(Image(entry.head, pixels).header_bytes(len(meta)), IMAGE_HEAD)[0]
        attributes[index] = meta


def _stored_type(dtype: np.dtype) -> np.dtype:
    part = f"<f{dtype.itemsize // 2}"
    return np.dtype([("real", part), ("imag", part)]) if dtype.kind == "c" else dtype
