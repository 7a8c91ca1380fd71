"""Sorts readouts by purpose. Those that serve no purpose here are counted and go no further."""

import cmath
from collections.abc import Iterable, Iterator

import numpy as np

from gadgets import refusals
from gadgets.mrd.messages import Acquisition, Flag, Purpose
from gadgets.mrd.wire_source import MAX_COILS
from gadgets.scan import Scan
from recon_core import InputError

_SET_ASIDE = {
    Flag.DUMMY: "dummy",
    Flag.PHASE_CORRECTION: "phase correction",
    Flag.NAVIGATION: "navigator",
    Flag.HP_FEEDBACK | Flag.RT_FEEDBACK: "feedback",
    Flag.PHASE_STABILIZATION | Flag.PHASE_STABILIZATION_REFERENCE: "phase stabilisation",
}
_ANY_SET_ASIDE = sum(_SET_ASIDE)
_BODY_COIL_CHANNELS = 2
_MOST_HELD_BYTES = 256 << 20


def purpose_of(readout: Acquisition) -> Purpose | None:
    """By flag, in a fixed order of precedence. None is a readout to set aside."""
    if readout.purpose:
        return readout.purpose
    flags = readout.head.flags
    if flags & Flag.NOISE:
        return Purpose.NOISE
    if flags & _ANY_SET_ASIDE:
        return None
    if flags & Flag.CALIBRATION_AND_IMAGING:
        return Purpose.CALIBRATION_AND_IMAGING
    return Purpose.CALIBRATION if flags & Flag.CALIBRATION else Purpose.IMAGING


def sort_readouts(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """Check each readout, and pass on noise, calibration and imaging readouts with their `purpose` set."""
    for repair in scan.header.repairs:
        scan.journal.repair(repair)
    prescan, trains, places = _Prescan(scan), refusals.EchoTrains(), refusals.Places()
    checked: set[int] = set()

    def accept(readout: Acquisition) -> Acquisition:
        assert readout.purpose
        scan.journal.readouts[readout.purpose.value] += 1
        if readout.purpose is not Purpose.NOISE:
            space = refusals.space_of(scan.header, readout.head)
            if readout.head.encoding_space_ref not in checked:
                refusals.check_space(scan.header, space)
                checked.add(readout.head.encoding_space_ref)
            if readout.trajectory is None or space.trajectory == "cartesian":
                trains.check(readout)
            places.check(readout.head, space)
        return readout

    for number, message in enumerate(messages):
        if not isinstance(message, Acquisition):
            yield message
            continue
        flags = message.head.flags
        if flags & Flag.COMPRESSED:
            raise InputError("The readouts are compressed, which is not supported. Send them without compression.")
        purpose = purpose_of(message)
        if purpose is None:
            scan.journal.readouts[next(kind for bits, kind in _SET_ASIDE.items() if flags & bits)] += 1
        elif not message.data.size:
            scan.journal.readouts["empty"] += 1
        else:
            _check_samples(message.data, number)
            readout = Acquisition(message.head, message.data, message.trajectory, purpose, message.field_of_view)
            yield from map(accept, (readout,) if purpose is Purpose.NOISE else prescan.filter(readout))
    yield from map(accept, prescan.release())


def _check_samples(data: np.ndarray, number: int) -> None:
    if len(data) > MAX_COILS:
        raise InputError(f"Readout {number} has {len(data)} coils; the limit is {MAX_COILS}.")
    # The energy is the faster test, but it may also overflow.
    if not cmath.isfinite(np.vdot(data, data)) and not np.isfinite(data).all():
        raise InputError(f"Readout {number} holds samples that are not finite (NaN or infinity). Convert it again.")


class _Prescan:
    """Keeps the lines of a coil-sensitivity prescan, from the body coil or the array, out of the image.

    Their flag alone proves nothing, since converters also set it on imaging lines. So a doubtful line is held until
    a plain one shows what the imaging lines are like.
    """

    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        self.model: Acquisition | None = None
        self.held: list[Acquisition] = []
        self.held_bytes = 0

    def filter(self, readout: Acquisition) -> list[Acquisition]:
        if self.model is not None:
            return [readout] if self._belongs(readout, self.model) else []
        self.held.append(readout)
        self.held_bytes += readout.data.nbytes
        body_coil = len(readout.data) <= _BODY_COIL_CHANNELS < self.scan.header.coils
        if not body_coil and not readout.head.flags & Flag.SURFACE_COIL_CORRECTION:
            return self.release(readout)
        return self.release() if self.held_bytes > _MOST_HELD_BYTES else []

    def release(self, model: Acquisition | None = None) -> list[Acquisition]:
        held, self.held = self.held, []
        if not held:
            return []
        self.model = model = model or max(
            reversed(held), key=lambda one: (not one.head.flags & Flag.SURFACE_COIL_CORRECTION, len(one.data))
        )
        coils, stated = len(model.data), self.scan.header.coils
        self.scan.journal.facts["coils"] = str(coils)
        if stated not in (0, coils):
            self.scan.journal.repair(f"The header states {stated} coils, but the readouts have {coils}.")
        return [readout for readout in held if self._belongs(readout, model)]

    def _belongs(self, readout: Acquisition, model: Acquisition) -> bool:
        coils, expected = len(readout.data), len(model.data)
        flagged = readout.head.flags & Flag.SURFACE_COIL_CORRECTION
        if coils == expected:
            if not flagged or readout.purpose is not Purpose.IMAGING or _timing(readout) == _timing(model):
                return True
            kind = "coil prescan"
        elif flagged or coils <= _BODY_COIL_CHANNELS < expected:
            kind = "body coil" if coils < expected else "coil prescan"
        else:
            raise InputError(
                f"The number of coils changes from {expected} to {coils} within the scan. "
                "Convert each measurement to a file of its own."
            )
        self.scan.journal.readouts[kind] += 1
        return False


def _timing(readout: Acquisition) -> tuple[int, float]:
    return readout.data.shape[1], readout.head.sample_time_us
