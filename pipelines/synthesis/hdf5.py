"""Writes raw data as ISMRMRD HDF5, in blocks, which is far quicker than appending readouts one by one."""

import os
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import numpy as np

from gadgets.mrd.messages import Acquisition
from pipelines.writers.staging import staged, writing

_BLOCK = 256


def write_hdf5(path: str | os.PathLike[str], xml: str, acquisitions: Iterable[Acquisition]) -> int:
    """Write a raw file, whole or not at all, and return the number of readouts."""
    import h5py
    from ismrmrd.hdf5 import acquisition_dtype

    from pipelines.writers.hdf5 import create_hdf5

    readouts = iter(acquisitions)
    with staged(Path(path)) as draft, writing(Path(path)), create_hdf5(draft) as (file, check):
        group = file.create_group("dataset")
        group.create_dataset("xml", (1,), h5py.string_dtype("ascii"))[0] = xml.encode()
        table = group.create_dataset("data", (0,), acquisition_dtype, maxshape=(None,), chunks=(_BLOCK,))
        while block := list(islice(readouts, _BLOCK)):
            table.resize((len(table) + len(block),))
            table[-len(block) :] = _rows(block, acquisition_dtype)
            check()
        return len(table)


def _rows(block: list[Acquisition], dtype: np.dtype) -> np.ndarray:
    rows = np.empty(len(block), dtype)
    rows["head"] = np.frombuffer(b"".join(readout.head.to_bytes() for readout in block), dtype["head"])
    for index, readout in enumerate(block):
        trajectory = () if readout.trajectory is None else readout.trajectory
        rows["traj"][index] = np.asarray(trajectory, np.float32).ravel()
        rows["data"][index] = np.ascontiguousarray(readout.data, np.complex64).view(np.float32).ravel()
    return rows
