"""What follows from a finding in the samples: a warning, a suspect image or a refusal."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from gadgets.scan.context import Scan
from gadgets.scan.messages import Finding, Frame, KSpace, describe
from recon_core import InputError

Batch = TypeVar("Batch", KSpace, Frame)

_MOST_NAMED = 8


class GraveFinding(InputError):
    """The samples contradict what is said of them, and `force` is not set."""


class Verdicts:
    def __init__(self, scan: Scan) -> None:
        self.scan, self.named = scan, 0

    def on(self, batch: Batch, findings: Sequence[Finding], *, faint: bool = False) -> Batch:
        """`batch` with its remarks. A grave finding raises, unless `force` is set or the slice is `faint`."""
        if not findings:
            return batch
        name = describe(batch.heads[0]).capitalize()
        texts: list[str] = list(dict.fromkeys(one.text for one in findings))
        grave = next((one.text for one in findings if one.grave), None)
        if grave and not faint and not self.scan.settings.force:
            raise GraveFinding(f"{name}: {grave} To see the image all the same, set force = true.")
        for text in texts:
            self.named += 1
            many = self.named > _MOST_NAMED
            self.scan.journal.warn(
                "Further slices fail the audit; see their images." if many else f"{name}: {text}", local=True
            )
        warnings, suspect = (*batch.remarks.warnings, *texts), batch.remarks.suspect or bool(grave)
        return replace(batch, remarks=replace(batch.remarks, warnings=warnings, suspect=suspect))

    def on_doubts(self, batch: Batch) -> Batch:
        """For a frame whose gaps no other frame will fill after all."""
        if not (doubts := batch.remarks.doubts):
            return batch
        return self.on(replace(batch, remarks=replace(batch.remarks, doubts=())), doubts)
