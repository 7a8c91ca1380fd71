"""Output that appears whole or not at all, and never in the place of an input."""

import os
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pipelines.text import system_reason
from recon_core import InputError


@contextmanager
def staged(path: str | Path, inputs: Iterable[str | Path] = (), *, folder: bool = False) -> Iterator[Path]:
    """Give a draft of `path` to write, and move it into place if the block succeeds.

    The draft has the same name, in a hidden folder beside `path`. Files that are written next to it, such as a
    `.hdr`, move with it. If `folder`, the draft is a folder, whose files join those of one that is already there.
    """
    path, inputs = Path(path), list(inputs)
    with writing(path):
        _check_target(path, inputs, folder)
        merge = path.is_dir()
        target = Path(os.path.realpath(path))
        destination = target if merge else target.parent
        drafts = Path(tempfile.mkdtemp(prefix=draft_prefix(path), dir=destination))
    try:
        draft = drafts if merge else drafts / target.name
        if folder:
            draft.mkdir(exist_ok=True)
        yield draft
        with writing(path):
            # The named file goes last: whoever sees it can rely on its companions.
            finished = sorted(drafts.iterdir(), key=lambda file: file == draft)
            for file in finished:
                _check_target(destination / file.name, inputs, file.is_dir())
            for file in finished:
                file.replace(destination / file.name)
    finally:
        shutil.rmtree(drafts, ignore_errors=True)


def draft_prefix(path: Path) -> str:
    """How the names of the draft folders of `path` begin, so that those of a killed run can be swept up."""
    return f".sparsetron-{zlib.crc32(os.fsencode(path.name)):08x}-"


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Report a failure of the system, such as a full disk, under the name that the user gave."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {system_reason(error)}.") from None


def _check_target(path: Path, inputs: list[str | Path], folder: bool) -> None:
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if not path.exists():
        return
    if any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise InputError(f"Cannot write {path}: it is an input. Choose another name.")
    if path.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise InputError(f"Cannot write {path}: it is a {found}, and this output is a {wanted}. Choose another name.")
    if not folder and not path.is_file():
        raise InputError(f"Cannot write {path}: it is a device or a pipe. Name an ordinary file.")
    if not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only.")
