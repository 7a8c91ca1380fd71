"""Opens a scan in any format that we read. Formats are told apart by content, and files are never locked or written."""

import io
import logging
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from gadgets.mrd.wire import is_stream
from pipelines.readers.source import Source
from pipelines.text import system_reason
from recon_core import InputError

__all__ = ["Source", "input_files", "is_input", "open_input"]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_NPY = b"\x93NUMPY"
_SUFFIXES = {".h5", ".hdf5", ".hdf", ".mrd", ".ismrmrd", ".cfl", ".npy"}
_MISTAKES = {
    b"\x1f\x8b": "It is compressed with gzip: unpack it first.",
    b"PK\3\4": "It is a zip or .npz archive: unpack it, or save the k-space alone with numpy.save.",
    b"MATLAB": "It is a MATLAB file: save the k-space as .cfl or .npy.",
    b"<": "It looks like XML: a header alone holds no readouts.",
    b"version https://git-lfs": "It is a Git LFS pointer: fetch the data with `git lfs pull`.",
}

log = logging.getLogger("sparsetron")


@contextmanager
def open_input(path: str | Path, warn: Callable[[str], None] = log.warning) -> Iterator[Source]:
    """Open ISMRMRD HDF5, an MRD stream, fastMRI-style HDF5, `.npy` or BART's `.cfl`. `-` is standard input."""
    name = "standard input" if str(path) == "-" else str(path)
    with ExitStack() as stack:
        with _reading(name):
            source = _open(str(path), stack, warn)

        def messages() -> Iterator[object]:
            with _reading(name):
                yield from source.messages()

        yield replace(source, messages=messages)


def input_files(path: str | Path) -> list[Path]:
    """The files that hold the input `path`: BART keeps an array in two, and names it with either suffix or none."""
    path = Path(path)
    stem = path.with_suffix("") if path.suffix in (".cfl", ".hdr") else path
    pair = [Path(f"{stem}.cfl"), Path(f"{stem}.hdr")]
    return pair if path.suffix == ".cfl" or (pair[0].is_file() and (path in pair or not path.exists())) else [path]


def is_input(path: Path) -> bool:
    """Whether an entry of a folder is meant as a scan, by its name or its content. It may still be broken."""
    if path.name.startswith(".") or path.is_dir():
        return False
    if path.suffix.lower() in _SUFFIXES:
        return True
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(len(_HDF5))
    except OSError:
        return True  # So that it is named as a failure, and not passed over.
    return start == _HDF5 or is_stream(start)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or name}: {system_reason(error)}.") from None
    except InputError as error:
        raise InputError(f"Cannot read {name}: {error}") from None


def _open(path: str, stack: ExitStack, warn: Callable[[str], None]) -> Source:
    file: Any
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to it. Pipe a scan in, or name a file.")
        file = _buffered(io.FileIO(sys.stdin.fileno(), closefd=False), stack)
    elif len(files := input_files(path)) == 2:
        from pipelines.readers.cfl import open_cfl

        return open_cfl(stack.enter_context(files[0].open("rb")), files[1], warn)
    else:
        file = _buffered(io.FileIO(files[0]), stack)

    first = file.peek(1)[:1]
    if not first:
        raise InputError("It is empty.")
    # One byte is all that a pipe is sure to show without being consumed.
    if file.seekable() or not is_stream(first + b"\0"):
        file = file if file.seekable() else _copy_of_pipe(file, stack)
        start = file.read(1024)
        file.seek(0)
        if not is_stream(start):
            return _open_container(file, start, stack, warn)
    from pipelines.readers.stream import open_stream

    return open_stream(file, warn)


def _buffered(raw: io.FileIO, stack: ExitStack) -> io.BufferedReader:
    """Only the raw file is ever closed: the chain's intake thread may hold the buffer's lock, waiting on a pipe."""
    buffered: io.BufferedReader = io.BufferedReader(raw)
    stack.callback(lambda kept: None, buffered)  # Collected before the raw file is closed, it would warn.
    stack.enter_context(raw)
    return buffered


def _copy_of_pipe(pipe: Any, stack: ExitStack) -> Any:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(pipe, copy)
    copy.seek(0)
    return copy


def _open_container(file: Any, start: bytes, stack: ExitStack, warn: Callable[[str], None]) -> Source:
    if _HDF5 in (start[:8], start[512:520]) and not start.startswith(b"MATLAB"):
        from pipelines.readers.hdf5 import open_hdf5

        return stack.enter_context(open_hdf5(file, warn))
    if start.startswith(_NPY):
        from pipelines.readers.npy import open_npy

        return open_npy(file, warn)
    hint = next((hint for magic, hint in _MISTAKES.items() if start.startswith(magic)), None)
    if start[128:132] == b"DICM":
        hint = "It is a DICOM file, which holds images and no k-space."
    hint = hint or "Convert a vendor's raw file first, for example with siemens_to_ismrmrd."
    raise InputError(f"It is not ISMRMRD HDF5, an MRD stream, .cfl or .npy. {hint}")
