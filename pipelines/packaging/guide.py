"""Sets the user's document, which is plain Markdown of headings, paragraphs and lists, as a PDF."""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_PAGE, _MARGIN = (595, 842), 60  # A4, in points.
_LETTERS_IN_LINE = 100


class _Line(NamedTuple):
    text: str
    size: float = 10
    bold: bool = False
    indent: float = 0
    space_above: float = 0


def write_pdf(markdown: str, path: Path) -> None:
    from matplotlib import style
    from matplotlib.backends.backend_pdf import PdfPages
    from matplotlib.figure import Figure

    width, height = _PAGE
    title = markdown.partition("\n")[0].lstrip("# ")
    # A user's own style of plots must not reach the document. Every PDF reader has these fonts.
    fonts = {"pdf.use14corefonts": True, "text.parse_math": False, "font.family": "Helvetica"}
    with style.context(["default", fonts]), PdfPages(path, metadata={"Title": title}) as pdf:
        for lines in _pages(markdown):
            page = Figure(figsize=(width / 72, height / 72))
            for top, line in lines:
                place = (_MARGIN + line.indent) / width, 1 - top / height
                page.text(*place, line.text, size=line.size, weight="bold" if line.bold else "medium")
            pdf.savefig(page)


def _pages(markdown: str) -> list[list[tuple[float, _Line]]]:
    """Each line with its distance from the top of its page."""
    pages: list[list[tuple[float, _Line]]] = [[]]
    top: float = _MARGIN
    for line in _lines(markdown):
        top += line.space_above + 1.35 * line.size
        if top > _PAGE[1] - _MARGIN * (2 if line.bold else 1):  # A heading stays with its text.
            top = _MARGIN + line.size
            pages.append([])
        pages[-1].append((top, line))
    return pages


def _lines(markdown: str) -> Iterator[_Line]:
    for block in re.split(r"\n\n|\n(?=- |\d\. )", markdown.replace("`", "").strip()):
        text = " ".join(block.split())
        if text.startswith("#"):
            yield _Line(text.lstrip("# "), 13 if text.startswith("##") else 17, bold=True, space_above=12)
            continue
        hanging = 10 * bool(re.match(r"- |\d\. ", text))
        for index, part in enumerate(textwrap.wrap(text, _LETTERS_IN_LINE, break_on_hyphens=False)):
            yield _Line(part, indent=hanging if index else 0, space_above=0 if index else 4)
