"""A sequence file, read and planned for one scan."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from gadgets.mrd.header import Header
from gadgets.scan.journal import Journal
from pipelines.pulseq.file import parse_sequence, read_content
from pipelines.pulseq.header import rewritten
from pipelines.pulseq.matching import Matcher
from pipelines.pulseq.placing import placed
from pipelines.pulseq.runs import plan_all_runs
from pipelines.pulseq.signature import check_signature, signatures_of
from pipelines.text import counted
from recon_core import InputError


class Sequence:
    """`header` is the scan's as the sequence rewrites it. Messages name the file but not its folder."""

    def __init__(self, path: Path, header: Header) -> None:
        self.name, self._own_header = Path(path).name, header
        self._warnings: list[str] = []
        try:
            content = read_content(Path(path))
            file = parse_sequence(content)
            self.vouched = check_signature(header, signatures := signatures_of(content))
            self.plan = plan_all_runs(file, header, self._warnings.append)
        except InputError as error:
            raise type(error)(f"Cannot use the sequence {self.name}. {error}") from None
        self._signature = signatures[0]
        self.header = rewritten(header, self.plan.space, self.plan.parameters)
        if len(set(signatures)) > 1:
            self._warnings.append(
                f"The sequence {self.name} was changed after it was signed. If its events were, the image may be wrong."
            )
        if file.definitions.get("OrientationMapping", ["TRA"]) != ["TRA"]:
            self._warnings.append(
                "The sequence defines an OrientationMapping, by which the scanner may have swapped its axes. The "
                "directions that the image states do not allow for that."
            )

    def applied(self, messages: Iterable[object], journal: Journal) -> Iterator[object]:
        kind, readouts = self.plan.space.trajectory, counted(len(self.plan), "readout")
        match = ", as in the header" * self.vouched
        journal.facts["sequence file"] = f"{self.name}: {kind}, {readouts}; signature {self._signature}{match}"
        for text in self._warnings:
            journal.warn(text)
        return placed(self.matcher(journal).pairs(messages), self.plan, self._own_header, journal)

    def matcher(self, journal: Journal) -> Matcher:
        return Matcher(self.plan, self._own_header, self.name, self.vouched, journal)
