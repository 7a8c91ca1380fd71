"""Finds the centre of an asymmetric echo whose `center_sample` is unset, stale, or that of a symmetric one."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.mrd.messages import Acquisition, Flag, Purpose
from gadgets.mrd.purposes import purpose_of
from gadgets.scan import Scan, refusals

Kind = tuple[int, int, int, int]  # (encoding space, contrast, samples, center_sample)

_MOST_HELD_BYTES = 32 << 20
_REACH = 2  # Samples on each side of a centre that are weighed.
_CLEAR_LEAD = 10


def recentred(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """A short readout has its echo half a matrix from one end. Doubtful ones are held until a central line shows."""
    centres: dict[Kind, int] = {}
    energies: dict[Kind, np.ndarray] = {}
    held: list[object] = []
    held_bytes = 0
    for message in messages:
        if not isinstance(message, Acquisition) or purpose_of(message) in (None, Purpose.NOISE):
            if held:
                held.append(message)
            else:
                yield message
            continue
        kind = _kind(message)
        if kind not in centres and not _rivals(kind, scan):
            centres[kind] = kind[3]
        if not held and centres.get(kind) == kind[3]:
            yield message
            continue
        held.append(message)
        held_bytes += message.data.nbytes
        if kind not in centres:
            energies[kind] = energies.get(kind, 0) + np.square(np.abs(message.data), dtype=float).sum(axis=0)
        ended = message.head.flags & Flag.LAST_IN_SLICE or held_bytes > _MOST_HELD_BYTES
        for ripe in list(energies) if ended else [kind] if kind in energies and _is_central(message, scan) else []:
            centres[ripe] = _choose(ripe, energies.pop(ripe), scan)
        if not energies:
            yield from (_moved(one, centres) for one in held)
            held, held_bytes = [], 0
    centres |= {kind: _choose(kind, energy, scan) for kind, energy in energies.items()}
    yield from (_moved(one, centres) for one in held)


def _kind(readout: Acquisition) -> Kind:
    head = readout.head
    return head.encoding_space_ref, head.contrast, readout.data.shape[1], head.center_sample


def _stated(kind: Kind) -> int:
    _, _, length, centre = kind
    return centre if 0 < centre < length else length // 2


def _rivals(kind: Kind, scan: Scan) -> list[int]:
    """Other places for the echo. There are none if the stated one is that of an ordinary early echo."""
    if kind[0] >= len(scan.header.encodings):
        return []
    half, length, stated = scan.header.encodings[kind[0]].encoded.matrix[2] // 2, kind[2], _stated(kind)
    if abs(2 * length - stated - half) <= _REACH and stated > 4 * _REACH + 2 and length < half:
        return [stated // 2]  # Oversampling was removed, and the centre left as it was.
    if not half + 2 * _REACH < length < 2 * half or abs(stated - (length - half)) <= _REACH:
        return []
    return [centre for centre in (length - half, half) if abs(centre - stated) > 2 * _REACH]


def _is_central(readout: Acquisition, scan: Scan) -> bool:
    space = refusals.space_of(scan.header, readout.head)
    for axis, name in enumerate(("kspace_encode_step_2", "kspace_encode_step_1")):
        centre = space.limits[name].center if name in space.limits else space.encoded.matrix[axis] // 2
        if abs(getattr(readout.head, name) - centre) > space.acceleration[axis] // 2:
            return False
    return True


def _choose(kind: Kind, energy: np.ndarray, scan: Scan) -> int:
    def near(centre: int) -> float:
        return float(energy[max(0, centre - _REACH) : centre + _REACH + 1].sum())

    best = max(_rivals(kind, scan), key=near)
    if abs(energy.argmax() - best) > _REACH + 1 or near(best) <= _CLEAR_LEAD * near(_stated(kind)):
        return kind[3]
    scan.journal.repair(f"center_sample = {kind[3]}, but the signal shows an asymmetric echo at sample {best}.")
    return best


def _moved(message: object, centres: dict[Kind, int]) -> object:
    if not isinstance(message, Acquisition) or purpose_of(message) in (None, Purpose.NOISE):
        return message
    return replace(message, head=message.head._replace(center_sample=centres[_kind(message)]))
