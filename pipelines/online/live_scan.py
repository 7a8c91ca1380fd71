"""Feeds the chain from a connection and sends what it gives, while watching that it makes progress."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

from gadgets.mrd import wire
from gadgets.mrd.compound import buffering_warning
from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag, Image, ImageHeader, Waveform
from gadgets.mrd.wire_source import ProtocolError
from gadgets.scan import Scan
from gadgets.scan.journal import Journal
from gadgets.scan.memory import PROCESS_BYTES, predict_memory
from pipelines.chain import run_chain
from pipelines.online.exchange import Arrival, Exchange
from pipelines.online.failures import Cancelled, ScanError
from pipelines.online.opening import Opening
from pipelines.online.parameters import is_json
from pipelines.writers.anonymous import ANONYMITY_REQUEST
from recon_core.errors import InputError

_SIGN_OF_LIFE_SECONDS = 60.0

log = logging.getLogger("sparsetron")


class LiveScan:
    """One run of the chain. The chain may pull its readouts in one thread and give its images in another.

    Attributes:
        coils: The most coils of any imaging readout so far.
    """

    def __init__(self, exchange: Exchange, prepare: Callable[[Scan], None] | None) -> None:
        self.journal = Journal(listener=exchange.tell)
        self.coils = 0
        self._exchange, self._site, self._prepare = exchange, exchange.site, prepare
        self._arrivals: dict[tuple[int, ...], float] = {}  # Of the last readout of each slice that awaits its image.
        self._extent = 0, 0, 0
        self._active_at = self._told_at = self._awaited_since = time.monotonic()
        self._receiving, self._sending, self._anonymize = True, False, False

    def run(self, opening: Opening) -> None:
        if isinstance(opening.first.message, wire.Close):
            self.journal.warn("The scan held no readouts, so there are no images.")
            return
        log.info("Scan from a %s peer started with the preset %s.", self._exchange.peer, opening.pipeline.name)
        self._beat()
        self._receiving, self._anonymize = False, opening.pipeline.settings.anonymize
        scan = self._scan(opening)
        stages = ["sort", "whiten"] if opening.noise_only else opening.pipeline.gadgets()
        messages = self._feed(opening, scan)
        if self._site.sequence_dir and not opening.noise_only:
            from pipelines.pulseq import find_sequence, with_sequence

            if sequence := find_sequence(self._site.sequence_dir, scan.header):
                scan.header, messages = with_sequence(scan.header, messages, sequence, self.journal)
        chain: Any = run_chain(messages, scan, stages)
        try:
            with self._site.memory.account(self), closing(chain):
                for result in chain:
                    self._deliver(result)
                    del result  # Not to be held through the next solve.
        finally:
            self._keep_noise(scan)
        if opening.noise_only and scan.measured_noise is None:
            self.journal.warn("The scan held no noise readouts, and its config asks for no images.")

    def watch(self) -> None:
        """End a scan whose chain is stuck, and let a client know that a long solve is still running."""
        now, patience = time.monotonic(), self._site.idle_timeout
        if self._receiving or self._sending:  # Waiting for the peer has limits of its own.
            self._told_at = now
        elif now - self._active_at > patience:
            text = f"The reconstruction made no progress for {patience:g} s and was abandoned."
            self._exchange.finish(ScanError("timeout", text))
        elif now - self._told_at > _SIGN_OF_LIFE_SECONDS:
            self._told_at = now
            self._exchange.tell(logging.INFO, "Still reconstructing.")

    def _scan(self, opening: Opening) -> Scan:
        settings = opening.pipeline.settings
        online = {
            "fallback": settings.fallback is not False,
            "force": settings.force is not False,
            "peer": self._exchange.peer,
            "anonymize": False,  # The header is in the peer's hands, so the images can only ask for it.
        }
        return Scan(
            opening.header,
            settings.model_copy(update=online),
            self.journal,
            noise=self._site.noise.dependency(opening.header),
            executor=self._site.cluster.telling(self.journal.warn) if self._site.cluster else None,
            progress=lambda done, total: self._beat(),
            memory_limit=self._site.memory.limit + PROCESS_BYTES,
        )

    def _feed(self, opening: Opening, scan: Scan) -> Iterator[object]:
        arrival = opening.first
        if self._exchange.buffered and (warning := buffering_warning(scan.header)):
            self.journal.warn(warning)
        prepare = self._prepare if opening.pipeline.stages is None else None
        while not isinstance(message := arrival.message, wire.Close):
            if not isinstance(message, Acquisition):
                if isinstance(message, wire.Text):
                    self._note_text(message.text)
                elif not isinstance(message, Waveform | Image):
                    raise ProtocolError(f"A {type(message).__name__} message came in the middle of the scan.")
                elif not opening.noise_only:
                    yield message
            elif message.head.flags & Flag.NOISE:
                yield message
            elif not opening.noise_only:
                self._note(message, arrival.time)
                yield message
                self._reserve(scan)  # Only now, since the chain refuses at once a scan that could never fit.
                if prepare and self._exchange.receiving:
                    prepare(scan)
                prepare = None
            arrival = self._next()

    def _next(self) -> Arrival:
        self._receiving = True
        try:
            arrival = self._exchange.receive()
        finally:
            self._active_at = time.monotonic()
            self._receiving = False
        assert arrival
        return arrival

    def _note(self, readout: Acquisition, arrived: float) -> None:
        self.coils = max(self.coils, len(readout.data))
        if not readout.head.flags & Flag.CALIBRATION:
            self._arrivals[_slice_of(readout.head)] = arrived

    def _note_text(self, text: str) -> None:
        if is_json(text):
            self.journal.warn("JSON parameters came after the first readout and were ignored. Send them before it.")

    def _reserve(self, scan: Scan) -> None:
        """Keep the scan's share of the memory up with its coils, its unfinished slices and the chain's own estimate."""
        extent = self.coils, max(len(self._arrivals), self._extent[1]), scan.predicted_memory
        if self.coils and extent != self._extent:
            self._extent = extent
            needed = predict_memory(scan.header, self.coils, scan.settings, open_slices=extent[1])
            self._site.memory.reserve(self, max(needed, scan.predicted_memory) - PROCESS_BYTES, self._site.timeout)

    def _deliver(self, result: object) -> None:
        self._beat()
        self._sending = True
        if isinstance(result, Image):
            # The further contrasts and series of a slice follow its first image.
            self._awaited_since = self._arrivals.pop(_slice_of(result.head), self._awaited_since)
            if self._anonymize:
                result = replace(result, attributes=result.attributes | ANONYMITY_REQUEST)
            self._exchange.send(result, since=self._awaited_since)
            for reason, name in (("deadline", "SparsetronStoppedBy"), ("fallback", "SparsetronMethod")):
                if result.attributes.get(name) == [reason]:
                    self._site.monitor.image_degraded(reason)
            if "SparsetronSuspect" in result.attributes:
                self._site.monitor.image_degraded("suspect")
        elif isinstance(result, Acquisition):
            self._arrivals.pop(_slice_of(result.head), None)
            self._exchange.send(result)
        elif isinstance(result, Waveform) and self._exchange.peer == "gadgetron":
            self._exchange.send(result)
        elif not isinstance(result, Waveform):  # Gadgetron's client aborts on one.
            raise InputError(
                f"The last stage gives a {type(result).__name__}, which MRD cannot carry. "
                "End the stages with one that gives readouts or images."
            )
        self._beat()
        self._sending = False

    def _keep_noise(self, scan: Scan) -> None:
        """Store what the scan measured, even if it failed later. For a noise scan, that is its whole purpose."""
        if scan.measured_noise is None or scan.settings.whitened:
            return
        if not scan.header.measurement_id:
            if not self.coils:
                self.journal.warn("The noise scan has no measurementID, so no later scan can name it. It is not kept.")
            return
        try:
            self._site.noise.save(scan.header.measurement_id, scan.measured_noise)
            log.info("Stored the noise covariance of %d coils.", len(scan.measured_noise.covariance))
        except OSError as error:
            text = f"The noise covariance could not be stored: {error.strerror}. Check the server's --noise-dir."
            if not self.coils:
                raise ScanError("storage", text) from None
            self.journal.warn(text)

    def _beat(self) -> None:
        """The chain shows progress. This is also where it learns that its scan is over."""
        if self._exchange.finished:
            raise Cancelled
        self._active_at = time.monotonic()


def _slice_of(head: AcquisitionHeader | ImageHeader) -> tuple[int, ...]:
    return head.slice, head.repetition, head.phase, head.set
