"""The hash that ties a scan to its sequence file.

The Siemens interpreter copies the file's signature to `Dicom.tSequenceVariant` of the raw header. siemens_to_ismrmrd
8854d00 does not pass that field on, so a site's stylesheet must, and each names it in its own way.
"""

import hashlib
import re
from functools import lru_cache
from pathlib import Path

from gadgets.dialects import pulseq
from gadgets.mrd.header import Header
from pipelines.text import system_reason
from recon_core import InputError

MAX_FILE_BYTES = 128 << 20

_HASH = re.compile(r"(?i)(?<![0-9a-f])(?:[0-9a-f]{64}|[0-9a-f]{40}|[0-9a-f]{32})(?![0-9a-f])")
_NAMES_A_SEQUENCE = re.compile(r"(?i)seq|signature|protocolName|\A(md5|hash)")
_SECTION = re.compile(rb"\r?\n\[SIGNATURE\]")
_STATED = re.compile(rb"(?m)^Hash[ \t]+([0-9a-fA-F]{32,64})\s*$")


def signatures_in(header: Header) -> tuple[list[str], list[str]]:
    """The hashes in fields that are named for the sequence, and those in any field, which may mean something else."""
    fields = [*header.user_parameters.items(), *header.encodings[0].trajectory_parameters.items()]
    fields += [(path, text) for path, texts in header.values.items() for text in texts]
    found = [(name, each.lower()) for name, text in fields if isinstance(text, str) for each in _HASH.findall(text)]
    return [each for name, each in found if _NAMES_A_SEQUENCE.search(name)], [each for _, each in found]


def signatures_of(content: bytes) -> tuple[str, ...]:
    """The hash that a file states, which is what a scanner records, and then the MD5 of the text that it covers."""
    body, *rest = _SECTION.split(content, maxsplit=1)
    stated = _STATED.search(rest[0]) if rest else None
    computed = hashlib.md5(body, usedforsecurity=False).hexdigest()
    return (stated[1].decode().lower(), computed) if stated else (computed,)


def check_signature(header: Header, signatures: tuple[str, ...]) -> bool:
    """Whether the header vouches for the file. It is an error if it names another."""
    named, anywhere = signatures_in(header)
    if set(anywhere) & set(signatures):
        return True
    if named:
        raise InputError(
            f"Its signature is {signatures[0]}, but the scan was made with {named[0]}. Give the file that was run."
        )
    return False


def find_sequence(folder: Path, header: Header) -> Path | None:
    """The `.seq` file in `folder` whose signature the header holds. None if there is none, and the scan may do without.

    The header's text is only ever compared with the files' content, and never becomes part of a path.
    """
    named, anywhere = signatures_in(header)
    if not anywhere or pulseq.from_sequence(header.encodings[0]):  # The sender has placed the readouts already.
        return None
    try:
        files = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".seq")
    except OSError as error:
        raise InputError(f"Cannot read the folder of Pulseq sequences: {system_reason(error)}.") from None
    for path in files:
        if set(anywhere) & set(_signatures_at(path)):
            return path
    if named and pulseq.states_no_lines(header):
        raise InputError(
            f"This scan has no labels, and was made with the Pulseq sequence whose signature is {named[0]}. No file in "
            "the folder of sequences has it. Copy the .seq file there, and send the scan again."
        )
    return None


def _signatures_at(path: Path) -> tuple[str, ...]:
    try:
        status = path.stat()
        fits = path.is_file() and status.st_size <= MAX_FILE_BYTES
        return _remembered(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns) if fits else ()
    except OSError:
        return ()


@lru_cache(maxsize=4096)
def _remembered(path: Path, *stamp: int) -> tuple[str, ...]:
    return signatures_of(path.read_bytes())
