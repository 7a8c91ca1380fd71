"""Reads a sequence file within stated limits. The format is that of pulseq/pulseq 2fd6ab6, doc/specification.tex.

pypulseq decodes the events, in whichever version they are written. The blocks and extensions are plain tables and are
read here: pypulseq would decode every block on loading, and stops at extensions and labels that are newer than it is.
"""

import io
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pipelines.pulseq.signature import MAX_FILE_BYTES
from pipelines.text import system_reason
from recon_core import InputError

MAX_BLOCKS = 4_000_000
MAX_EVENTS = 500_000
MAX_EVENT_BYTES = 32 << 20
MAX_STORED_SAMPLES = 1 << 24
MAX_SHAPE_SAMPLES = 1 << 22
MAX_DECODED_SAMPLES = 1 << 29  # Of all events together. It bounds time, since few are held at once.

RF, GRADIENTS, ADC, EXTENSION = 0, slice(1, 4), 4, 5  # The columns of `SequenceFile.blocks`.

_HEADING = re.compile(r"(?m)^(?:\[([A-Z]+)\]|extension[ \t]+(\w+)[ \t]+(\d{1,9}))[ \t]*$")
_COMMENT = re.compile(r"(?m)^[ \t]*#.*$")
_SHAPE = re.compile(r"shape_id\s+(\d{1,9})\s+num_samples\s+(\d{1,30})\s")
_EVENT_SECTIONS = {"RF": RF, "GRADIENTS": 1, "TRAP": 1, "ADC": ADC}
_UNDERSTOOD = {"LABELSET", "LABELINC", "TRIGGERS", "ROTATIONS", "DELAYS", "RF_SHIMS"}
_MOST_CHAINED = 64
_loading = threading.Lock()  # The filters of `warnings` belong to the whole process.


class MissingExtra(InputError):
    """pypulseq is not installed."""


@dataclass(frozen=True)
class SequenceFile:
    """A file's content.

    Attributes:
        blocks: (block, [rf, gx, gy, gz, adc, extension]), the numbers of its events, or 0.
        durations: (block,) in seconds. Before version 1.4 this is only the block's delay, and events may outlast it.
        extensions: By number, the name and the fields of each extension in its chain.
        listed: By column of `blocks` and number, the block of `library` that holds that event alone.
    """

    version: tuple[int, int]
    definitions: dict[str, list[str]]
    blocks: np.ndarray
    durations: np.ndarray
    extensions: dict[int, list[tuple[str, list[str]]]]
    listed: dict[tuple[int, int], int]
    library: Any

    def event(self, column: int, number: int) -> Any:
        """As pypulseq describes it. Gradients of any axis are in column 1."""
        name = {RF: "rf", 1: "gx", ADC: "adc"}[column]
        if (column, number) not in self.listed:
            raise damaged(f"a block names the event {number}, which the file lacks")
        with _intact():
            return getattr(self.library.get_block(self.listed[column, number]), name)

    def numbers(self, name: str) -> list[float]:
        """The values of a definition, if they are all numbers and none is negative."""
        try:
            values = [float(word) for word in self.definitions.get(name, ())]
        except ValueError:
            return []
        return values if all(0 <= value < 1e6 for value in values) else []


def damaged(evidence: str) -> InputError:
    return InputError(f"It is damaged or cut off ({evidence}). Copy or write it again.")


def too_large(count: float, what: str, limit: int) -> InputError:
    return InputError(f"It has {count:.0f} {what}; the limit is {limit}.")


def read_content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(min(path.stat().st_size or MAX_FILE_BYTES, MAX_FILE_BYTES) + 1)  # A pipe has no size.
    except OSError as error:
        raise InputError(f"It cannot be read: {system_reason(error)}.") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"It is larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    return content


def parse_sequence(content: bytes) -> SequenceFile:
    sections, extensions = _sections(content)
    version = _version(sections)
    if not sections.get("BLOCKS", "").strip():
        raise damaged("it has no [BLOCKS]")
    _check_sizes(sections, extensions)
    with _intact():
        definitions = {name: words for name, *words in _rows(sections.get("DEFINITIONS", ""))}
        if unknown := set(definitions.get("RequiredExtensions", ())) - _UNDERSTOOD:
            raise InputError(f"It requires the extension {min(unknown)[:40]!r}, which is not supported.")
        table = np.loadtxt(io.BytesIO(sections["BLOCKS"].encode()), np.int32, ndmin=2, comments=None)
        if table.shape[1] not in (7, 8) or table.min() < 0:
            raise damaged("its blocks are not rows of 7 or 8 counts")
        if version < (1, 4):
            delays = {0: 0.0} | {int(row[0]): float(row[1]) * 1e-6 for row in _rows(sections.get("DELAYS", ""))}
            durations = np.array([delays[number] for number in table[:, 1].tolist()])
        else:
            durations = table[:, 1] * float(definitions.get("BlockDurationRaster", ["1e-5"])[0])
        blocks = np.pad(table[:, 2:], ((0, 0), (0, 8 - table.shape[1])))
        chains = _chains(np.unique(blocks[:, EXTENSION]).tolist(), sections.get("EXTENSIONS", ""), extensions)
        _check_shapes(sections, version)
        listed, library = _library(sections, version)
    return SequenceFile(version, definitions, blocks, durations, chains, listed, library)


@contextmanager
def _intact() -> Iterator[None]:
    """pypulseq reports damage through many kinds of exception."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError, RuntimeError) as error:
        raise damaged(f"{type(error).__name__}: {str(error)[:80]}") from None


def _sections(content: bytes) -> tuple[dict[str, str], dict[int, tuple[str, str]]]:
    """The text under each heading, and the name and text of each type of extension."""
    text = content.decode("utf-8-sig", "replace").replace("\r\n", "\n")
    parts = _HEADING.split(_COMMENT.sub("", text), maxsplit=256)
    sections, extensions = {}, {}
    for start in range(1, len(parts), 4):
        section, extension, number, body = parts[start : start + 4]
        if section:
            sections[section] = body
        else:
            extensions[int(number)] = extension, body
    return sections, extensions


def _check_sizes(sections: dict[str, str], extensions: dict[int, tuple[str, str]]) -> None:
    events = [text for name, text in sections.items() if name not in ("BLOCKS", "SHAPES")]
    events += [text for _, text in extensions.values()]
    for count, what, limit in (
        (sections["BLOCKS"].strip().count("\n") + 1, "blocks", MAX_BLOCKS),
        (sum(text.count("\n") for text in events), "events", MAX_EVENTS),
        (sum(map(len, events)), "bytes of events", MAX_EVENT_BYTES),
        (sections.get("SHAPES", "").count("\n"), "lines of shapes", MAX_STORED_SAMPLES),
    ):
        if count > limit:
            raise too_large(count, what, limit)


def _rows(text: str) -> list[list[str]]:
    return [words for line in text.split("\n") if (words := line.split())]


def _version(sections: dict[str, str]) -> tuple[int, int]:
    found = re.search(r"major\s+(\d{1,3})\s+minor\s+(\d{1,3})", sections.get("VERSION", "")[:200])
    if not found:
        raise InputError("It is not a Pulseq text file of version 1.2 to 1.5: it states no [VERSION].")
    version = int(found[1]), int(found[2])
    if not (1, 2) <= version <= (1, 5):
        raise InputError(f"It has version {version[0]}.{version[1]} of the format; 1.2 to 1.5 are supported.")
    return version


def _chains(
    used: list[int], links: str, extensions: dict[int, tuple[str, str]]
) -> dict[int, list[tuple[str, list[str]]]]:
    """Each link names a type of extension, a row of that type's table, and the next link."""
    tables = {kind: {int(row[0]): row[1:] for row in _rows(text)} for kind, (_, text) in extensions.items()}
    following = {int(row[0]): [int(word) for word in row[1:]] for row in _rows(links)}
    chains: dict[int, list[tuple[str, list[str]]]] = {number: [] for number in used}
    total = 0
    for link, chain in chains.items():
        while link:
            kind, row, link = following[link]
            chain.append((extensions[kind][0], tables[kind][row]))
            if len(chain) > _MOST_CHAINED:
                raise damaged(f"a block has more than {_MOST_CHAINED} extensions")
        if (total := total + len(chain)) > MAX_BLOCKS:
            raise InputError(f"Its chains of extensions have more links than the limit of {MAX_BLOCKS}.")
    return chains


def _check_shapes(sections: dict[str, str], version: tuple[int, int]) -> None:
    """Shapes are run-length coded, so a few bytes can ask for any amount of memory."""
    sizes: dict[int, int] = {}
    shapes = _SHAPE.findall(text := sections.get("SHAPES", ""))
    if len(shapes) != text.count("num_samples") or len(shapes) != text.count("shape_id"):
        raise damaged("a shape lacks its number or its length")
    for number, size in shapes:
        if int(size) > MAX_SHAPE_SAMPLES:
            raise too_large(int(size), "samples in one shape", MAX_SHAPE_SAMPLES)
        sizes[int(number)] = int(size)
    timed = version >= (1, 4)
    first = 4 if version >= (1, 5) else 2
    columns = {"RF": slice(2, 4 + timed), "GRADIENTS": slice(first, first + 1 + timed), "ADC": slice(8, 9)}
    named = (word for name, at in columns.items() for row in _rows(sections.get(name, "")) for word in row[at])
    total = sum(int(size) for _, size in shapes) + sum(sizes.get(int(float(word)), 0) for word in named)
    if total > MAX_DECODED_SAMPLES:
        raise too_large(total, "samples in its events", MAX_DECODED_SAMPLES)


def _library(sections: dict[str, str], version: tuple[int, int]) -> tuple[dict[tuple[int, int], int], Any]:
    """pypulseq's reading of a copy of the file in which each event has one block."""
    rows = {name: _rows(sections.get(name, "")) for name in _EVENT_SECTIONS}
    events = [(column, int(row[0])) for name, column in _EVENT_SECTIONS.items() for row in rows[name]]
    listed = {event: block for block, event in enumerate(dict.fromkeys(events), 1)}
    width = 5 if version < (1, 3) else 6
    tables: dict[str, list] = {
        "VERSION": [["major", 1], ["minor", version[1]], ["revision", 0]],
        "DEFINITIONS": [row for row in _rows(sections.get("DEFINITIONS", "")) if "Raster" in row[0]],
        "BLOCKS": [
            [block, 0, *(number * (at == column) for at in range(width))] for (column, number), block in listed.items()
        ],
        **rows,
    }
    parts = [
        "\n".join([f"[{name}]", *(" ".join(map(str, row)) for row in table)]) for name, table in tables.items() if table
    ]
    if shapes := sections.get("SHAPES", "").strip():
        parts.append(f"[SHAPES]\n\n{shapes}")
    with _loading, warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore")  # Of old versions and their defaults.
        try:
            import pypulseq
        except ImportError:
            raise MissingExtra("Reading it needs pypulseq: pip install 'sparsetron[pulseq]'.") from None
        copy = Path(folder) / "events.seq"
        copy.write_text("\n\n".join(parts) + "\n\n", encoding="ascii", errors="replace")
        library = pypulseq.Sequence(use_block_cache=False)
        if listed:
            library.read(str(copy), detect_rf_use=False, remove_duplicates=False)
    return listed, library
