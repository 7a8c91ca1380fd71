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

_NO_IMAGE = Flag.NOISE | Flag.DUMMY | Flag.NAVIGATION
_LONGEST_LINE = 1024  # Samples.
_TICK = 0.0025  # Seconds, on a Siemens scanner, whose stamps count from midnight.
_DAY = round(86400 / _TICK)
_TIME_OF_DAY = 100_000  # A first stamp below this is taken for a simulator's.


class Matcher:
    """`vouched` says that the scan's header holds the sequence's signature."""

    def __init__(self, plan: Plan, header: Header, name: str, vouched: bool, journal: Journal) -> None:
        self.plan, self.name, self.vouched, self.journal = plan, name, vouched, journal
        dialect = dialect_of(header)
        self.counts_in_lines = dialect.counts_readouts(header) and "LIN" not in plan.playback.labels
        self.lines_counted_on = False
        self.has_clock = dialect is pulseq.DIALECT and plan.playback.timed
        self.next = self.lost = 0
        self.prescan = 0  # The length of the readouts that were taken for one.
        self.latest: AcquisitionHeader | None = None  # Of the last readout of any kind.
        self.previous: AcquisitionHeader | None = None  # Of the last readout that the sequence has.
        self.pieces: list[Acquisition] = []
        self.began: tuple[int, int] | None = None  # The first pair's place in the plan, and its time stamp.

    def pairs(self, messages: Iterable[object]) -> Iterator[tuple[int | None, object]]:
        """Each message, with its place in the plan if it has one."""
        for message in messages:
            if not isinstance(message, Acquisition):
                yield None, message
                continue
            if self._is_foreign(message):
                yield None, message
            elif self._is_prescan(message):
                self.journal.readouts["coil prescan"] += 1
                self.prescan = message.data.shape[1]
            elif readout := self._take(message):
                yield self.next - 1, readout
            self.latest = message.head
        self._check_count()

    def _take(self, piece: Acquisition) -> Acquisition | None:
        if not self.pieces:
            self._skip_to(piece)
        elif self._missing_before(piece.head):
            raise self._unlike(f"a piece of its readout {self.next + 1} is missing from the scan")
        self.previous = piece.head
        if readout := self._joined(piece):
            self._check_time(readout.head)
            self.next += 1
        return readout

    def _is_foreign(self, readout: Acquisition) -> bool:
        """Noise that is flagged needs no place. Nor does a readout that is flagged to be set aside and fits none."""
        if readout.head.flags & Flag.NOISE:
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

    def _missing_before(self, head: AcquisitionHeader) -> int:
        """How many readouts the counters say were left out before this one."""
        if self.previous is None or self.latest is None:
            return self._missing_at_start(head)
        missing = max(head.scan_counter - self.latest.scan_counter - 1, 0)
        if self.counts_in_lines and self.latest is self.previous:
            step = (head.kspace_encode_step_1 - self.previous.kspace_encode_step_1) % 2**16
            missing = step - 1 if self.lines_counted_on and 1 < step < 2**15 else missing
            self.counts_in_lines = step == 1 or step == missing + 1
            self.lines_counted_on = True
        if self.next + missing >= len(self.plan):
            return 0
        if missing and self.has_clock and self.began and not self.pieces:
            # Other packets may be counted too. The scanner's clock tells, if the readouts are far enough apart.
            starts = self.plan.playback.start
            without, with_gap = starts[[self.next, self.next + missing]] - starts[self.next - 1]
            elapsed = (head.acquisition_time_stamp - self.previous.acquisition_time_stamp) % _DAY * _TICK
            if elapsed < with_gap - 1.5 * _TICK and abs(elapsed - without) < 1.5 * _TICK:
                return 0
        return missing

    def _missing_at_start(self, head: AcquisitionHeader) -> int:
        number = head.kspace_encode_step_1 * self.counts_in_lines
        if not self.next < number < len(self.plan):
            return 0
        borne_out = head.scan_counter == number + 1 or (self.plan.flags[:number] & _NO_IMAGE).all()
        return number - self.next if borne_out else 0

    def _skip_to(self, readout: Acquisition) -> None:
        plan = self.plan
        if self._follows_planned_noise(readout.head):
            self.next = self._after_noise()
        missing = self._missing_before(readout.head)
        while self.next < len(plan):
            samples, is_noise = plan.samples(self.next), plan.flags[self.next] & Flag.NOISE
            length = _length(readout, samples)
            if missing <= 0:
                if not is_noise or length == samples or (onward := self._after_noise()) == len(plan):
                    return
                if samples % length == 0 and length != plan.samples(onward):
                    return  # A piece of the noise readout.
            missing -= samples // length if samples % length == 0 and not is_noise else 1
            self.lost += not plan.flags[self.next] & _NO_IMAGE
            self.next += 1
        raise self._unlike(f"it has {counted(len(plan), 'readout')}, and the scan has more")

    def _after_noise(self) -> int:
        onward = self.next
        while onward < len(self.plan) and self.plan.flags[onward] & Flag.NOISE:
            onward += 1
        return onward

    def _follows_planned_noise(self, head: AcquisitionHeader) -> bool:
        """Whether flagged noise came just before that is the sequence's own, and no separate noise scan."""
        if not (self.latest and self.latest.flags & Flag.NOISE and self.next < len(self.plan)):
            return False
        if "NOISE" in self.plan.playback.labels or self.previous:
            return True
        in_turn = head.scan_counter - self.latest.scan_counter in (0, 1)
        return in_turn and self.latest.number_of_samples == self.plan.samples(self.next)

    def _joined(self, readout: Acquisition) -> Acquisition | None:
        """The whole readout, once its last piece is there."""
        wanted = self.plan.samples(self.next)
        start = 0 if readout.data.shape[1] == wanted else readout.head.discard_pre
        length = _length(readout, wanted)
        first = self.pieces[0].data if self.pieces else readout.data[:, :length]
        fits = length == wanted or (length and wanted % length == 0 and self._may_be_cut(wanted))
        if not fits or first.shape != (len(readout.data), length):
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

    def _may_be_cut(self, samples: int) -> bool:
        """A line or spoke is too short for that. Half as many samples are those of another sequence."""
        is_line = self.plan.space.trajectory != "spiral" and not self.plan.whole_trains
        return self.vouched or not is_line or samples > _LONGEST_LINE

    def _check_time(self, head: AcquisitionHeader) -> None:
        if not self.has_clock:
            return
        if self.began is None:
            self.began = self.next, head.acquisition_time_stamp
            self.has_clock = head.acquisition_time_stamp > _TIME_OF_DAY
        planned = self.plan.playback.start[self.next] - self.plan.playback.start[self.began[0]]
        elapsed = (head.acquisition_time_stamp - self.began[1]) % _DAY * _TICK
        if self.has_clock and not self.vouched and elapsed and abs(elapsed - planned) > 0.05 + 0.05 * planned:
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
        left = np.count_nonzero(self.plan.flags[self.next :] & _NO_IMAGE == 0)
        if not left or self.previous is None or self.next == self.plan.first_run:
            return
        counts = f"{counted(len(self.plan), 'readout')}, and the scan ends after {self.next}"
        unproven = not self.vouched and not (self.plan.flags[: self.next] & Flag.LAST_IN_SLICE).any()
        if self.previous.flags & Flag.LAST_IN_MEASUREMENT or unproven:
            raise self._unlike(f"it has {counts}")
        doubt = "" if self.vouched else ", or this is not the file that was run"
        self.journal.warn(f"The sequence {self.name} has {counts}. The scan stopped early{doubt}.")

    def _unlike(self, evidence: str) -> InputError:
        if self.vouched:
            return InputError(
                f"The scan has the signature of {self.name}, but not its readouts: {evidence}. Convert the scan again, "
                "with every readout as it was recorded."
            )
        return InputError(
            f"The sequence {self.name} does not belong to this scan: {evidence}. Give the file that was run."
        )


def _length(readout: Acquisition, wanted: int) -> int:
    """Its samples, less those to discard if the sequence has none such."""
    length = readout.data.shape[1]
    return length if length == wanted else max(length - readout.head.discard_pre - readout.head.discard_post, 1)
