"""Pairs the readouts of a scan with those of its sequence, as they arrive, and notices when they cannot be a pair.

Converters add a noise scan, drop readouts, and pass on the pieces in which the scanner took a long one.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.dialects import dialect_of, pulseq
from gadgets.mrd.header import Header
from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag
from gadgets.mrd.purposes import purpose_of
from gadgets.scan.journal import Journal
from pipelines.pulseq.plan import Plan
from pipelines.text import counted
from recon_core import InputError

_REMEDY = "Give the file that was run."
_TICK = 0.0025  # Seconds, on a Siemens scanner, whose stamps count from midnight.
_DAY = round(86400 / _TICK)
_TIME_OF_DAY = 100_000  # A first stamp below this is taken for a simulator's.


class Matcher:
    """`vouched` says that the scan's header holds the sequence's signature."""

    def __init__(self, plan: Plan, header: Header, name: str, vouched: bool, journal: Journal) -> None:
        self.plan, self.name, self.vouched, self.journal = plan, name, vouched, journal
        dialect = dialect_of(header)
        self.counts_in_lines = dialect.counts_readouts(header)
        self.has_clock = dialect is pulseq.DIALECT and plan.playback.timed
        self.next = self.lost = 0
        self.prescan = 0  # The length of the readouts that were taken for one.
        self.noise: list[AcquisitionHeader] = []  # The last flagged noise readout, if it was the last readout.
        self.previous: AcquisitionHeader | None = None
        self.pieces: list[Acquisition] = []
        self.began: tuple[int, int] | None = None  # The first pair's place in the plan, and its time stamp.

    def pairs(self, messages: Iterable[object]) -> Iterator[tuple[int | None, object]]:
        """Each message, with its place in the plan if it has one."""
        for message in messages:
            if not isinstance(message, Acquisition) or self._is_foreign(message):
                yield None, message
                continue
            if self._is_prescan(message):
                self.journal.readouts["coil prescan"] += 1
                self.prescan = message.data.shape[1]
                continue
            if not self.pieces:
                self._skip_to(message)
            elif self._missing_before(message):
                raise self._unlike(f"a piece of its readout {self.next + 1} is missing from the scan")
            self.previous, self.noise = message.head, []
            if readout := self._joined(message):
                self._check_time(readout.head)
                self.next += 1
                yield self.next - 1, readout
        self._check_count()

    def _is_foreign(self, readout: Acquisition) -> bool:
        """Noise that is flagged needs no place. Nor does a readout that is flagged to be set aside and fits none."""
        if readout.head.flags & Flag.NOISE:
            self.noise = [readout.head]
            return True
        if purpose_of(readout) or self.pieces:
            return False
        return self.next >= len(self.plan) or _length(readout, wanted := self.plan.samples(self.next)) != wanted

    def _is_prescan(self, readout: Acquisition) -> bool:
        """Converters set its flag on imaging readouts too. So it must also come first, and not start the sequence."""
        head, wanted = readout.head, self.plan.samples(0)
        if (
            self.previous
            or not head.flags & Flag.SURFACE_COIL_CORRECTION
            or (length := _length(readout, wanted)) == wanted
        ):
            return False
        return bool(self.prescan or wanted % length or head.kspace_encode_step_1 or head.kspace_encode_step_2)

    def _missing_before(self, readout: Acquisition) -> int:
        """How many readouts the counters say were left out before this one."""
        head, before = readout.head, next(iter(self.noise), self.previous)
        if before is None:
            return head.kspace_encode_step_1 * self.counts_in_lines
        if self.counts_in_lines and self.previous and not self.noise:
            step = (head.kspace_encode_step_1 - before.kspace_encode_step_1) % 2**16
            if 0 < step < 2**15:
                return step - 1
        missing = max(head.scan_counter - before.scan_counter - 1, 0) if self.previous else 0
        if self.next + missing >= len(self.plan):
            return 0
        if missing and self.has_clock and self.began:
            # The scanner's other packets may be counted too. Its clock tells whether time passed.
            starts = self.plan.playback.start
            planned = starts[[self.next, self.next + missing]] - starts[self.next - 1]
            elapsed = (head.acquisition_time_stamp - before.acquisition_time_stamp) % _DAY * _TICK
            return missing * int(np.abs(planned - elapsed).argmin())
        return missing

    def _skip_to(self, readout: Acquisition) -> None:
        plan, missing = self.plan, self._missing_before(readout)
        if self.noise and self._noise_was_planned(readout):
            while self.next < len(plan) and plan.flags[self.next] & Flag.NOISE:
                self.next += 1
        while self.next < len(plan):
            samples, is_noise = plan.samples(self.next), plan.flags[self.next] & Flag.NOISE
            length = _length(readout, samples)
            if missing <= 0 and not (is_noise and length != samples and (samples % length or not self.previous)):
                return
            missing -= samples // length if samples % length == 0 and not is_noise else 1
            self.lost += not is_noise
            self.next += 1
        raise self._unlike(f"it has {counted(len(plan), 'readout')}, and the scan has more")

    def _noise_was_planned(self, readout: Acquisition) -> bool:
        """Whether the flagged noise just before this readout is the sequence's own, and no separate noise scan."""
        if self.next >= len(self.plan) or not self.plan.flags[self.next] & Flag.NOISE:
            return False
        if "NOISE" in self.plan.playback.labels or self.previous:
            return True
        (noise,) = self.noise
        in_turn = readout.head.scan_counter - noise.scan_counter in (0, 1)
        return in_turn and noise.number_of_samples == self.plan.samples(self.next)

    def _joined(self, readout: Acquisition) -> Acquisition | None:
        """The whole readout, once its last piece is there."""
        wanted = self.plan.samples(self.next)
        start = 0 if readout.data.shape[1] == wanted else readout.head.discard_pre
        length = _length(readout, wanted)
        first = self.pieces[0].data if self.pieces else readout.data[:, :length]
        if not length or wanted % length or first.shape != (len(readout.data), length):
            raise self._unlike(f"its readout {self.next + 1} has {wanted} samples, and the scan's has {length}")
        if length < readout.data.shape[1]:
            head = readout.head._replace(discard_pre=0, discard_post=0)
            readout = replace(readout, head=head, data=readout.data[:, start : start + length])
        self.pieces.append(readout)
        if len(self.pieces) * length < wanted:
            return None
        pieces, self.pieces = self.pieces, []
        if len(pieces) == 1:
            return readout
        self.journal.repair(f"Readouts came in {len(pieces)} pieces each, which were joined as the sequence has them.")
        return replace(pieces[0], data=np.concatenate([piece.data for piece in pieces], axis=1))

    def _check_time(self, head: AcquisitionHeader) -> None:
        if not self.has_clock or self.vouched:
            return
        if self.began is None:
            self.began = self.next, head.acquisition_time_stamp
            self.has_clock = head.acquisition_time_stamp > _TIME_OF_DAY
        planned = self.plan.playback.start[self.next] - self.plan.playback.start[self.began[0]]
        elapsed = (head.acquisition_time_stamp - self.began[1]) % _DAY * _TICK
        if self.has_clock and elapsed and abs(elapsed - planned) > 0.05 + 0.05 * planned:
            self.has_clock = False
            self.journal.warn(
                f"The sequence {self.name} reaches its readout {self.next + 1} after {planned:.3g} s, and the scan "
                f"after {elapsed:.3g} s. If it is not the file that was run, the image is wrong."
            )

    def _check_count(self) -> None:
        if self.prescan and self.previous is None:
            raise self._unlike(f"its readout 1 has {self.plan.samples(0)} samples, and the scan's has {self.prescan}")
        if self.lost:
            self.journal.warn(f"By its counters, the scan lacks {counted(self.lost, 'readout')} of the sequence.")
        left = np.count_nonzero(self.plan.flags[self.next :] & (Flag.NOISE | Flag.DUMMY | Flag.NAVIGATION) == 0)
        if not left or self.previous is None or self.next == self.plan.first_run:
            return
        counts = f"{counted(len(self.plan), 'readout')}, and the scan ends after {self.next}"
        if self.previous.flags & Flag.LAST_IN_MEASUREMENT and not self.vouched:
            raise self._unlike(f"it has {counts}")
        doubt = "" if self.vouched else ", or this is not the file that was run"
        self.journal.warn(f"The sequence {self.name} has {counts}. The scan stopped early{doubt}.")

    def _unlike(self, evidence: str) -> InputError:
        if self.vouched:
            return InputError(
                f"The scan has the signature of {self.name}, but not its readouts: {evidence}. Convert the scan again, "
                "with every readout as it was recorded."
            )
        return InputError(f"The sequence {self.name} does not belong to this scan: {evidence}. {_REMEDY}")


def _length(readout: Acquisition, wanted: int) -> int:
    """Its samples, less those to discard if the sequence has none such."""
    length = readout.data.shape[1]
    return length if length == wanted else max(length - readout.head.discard_pre - readout.head.discard_post, 1)
