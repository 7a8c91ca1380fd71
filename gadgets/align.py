"""Puts every readout the right way round, with its echo at sample n // 2, and removes readout oversampling."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft

from gadgets import refusals
from gadgets.echoes import recentred
from gadgets.journal import Journal
from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag, Purpose
from gadgets.scan import Scan
from gadgets.sort import purpose_of
from recon_core import InputError
from recon_core.fourier import centred, to_image, to_kspace

_MOST_HELD_BYTES = 1 << 30
_FEWEST_PADDED = 4


@dataclass(frozen=True)
class ReadoutGrid:
    """Readouts are laid on `samples` points and cropped to `kept`, which then resolve `field_of_view` mm."""

    samples: int
    kept: int
    field_of_view: float


def align(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """Samples that were not acquired become zeros, and are counted in `discard_pre` and `discard_post`."""
    grids: dict[int, ReadoutGrid] = {}
    early: list[Acquisition] = []

    def place(readout: Acquisition) -> Acquisition:
        index = readout.head.encoding_space_ref
        if index not in grids:
            space = refusals.space_of(scan.header, readout.head)
            _check_cartesian(readout, space)
            grids[index] = readout_grid(readout, space, scan.journal)
        return _place(readout, grids[index], scan.journal)

    for message in recentred(_turned(messages, scan.journal), scan):
        if not isinstance(message, Acquisition) or (purpose := purpose_of(message)) in (None, Purpose.NOISE):
            yield message
        elif purpose is Purpose.CALIBRATION and not grids:
            # A short reference line could be cropped or just coarse. Only an imaging line can tell.
            early.append(message)
        else:
            placed = place(message)
            while early:
                yield place(early.pop(0))
            yield placed
    yield from map(place, early)


def cropped_length(space: EncodingSpace, samples: int | None = None) -> int:
    """The samples of a readout that are left when its declared oversampling is removed."""
    ratio = min(1.0, space.recon.field_of_view[2] / space.encoded.field_of_view[2])
    return max(1, math.ceil((samples or space.encoded.matrix[2]) * ratio - 0.02))


def readout_grid(readout: Acquisition, space: EncodingSpace, journal: Journal) -> ReadoutGrid:
    """Settle what the first imaging readout of a space is, from its length and the header."""
    declared, width = space.encoded.matrix[2], space.encoded.field_of_view[2]
    cropped, length = cropped_length(space), readout.data.shape[1]
    start, centre, stop = _extent(readout, journal)
    echo = max(2 * (centre - start), 2 * (stop - centre) - 1)  # The length of a symmetric echo of this reach.
    echo += echo % 2 if stop - start != echo else 0
    if readout.field_of_view is not None:
        return ReadoutGrid(length, length, readout.field_of_view)

    def grid(samples: int) -> ReadoutGrid:
        kept = cropped_length(space, samples)
        return ReadoutGrid(samples, kept, width * kept / samples)

    if length == declared:
        return grid(declared if echo <= declared + 2 else echo)
    if cropped < declared and (abs(echo - cropped) <= 2 or (length == cropped and echo < cropped)):
        journal.facts["readout"] = "oversampling was removed upstream"
        return ReadoutGrid(cropped, cropped, width * cropped / declared)
    if echo <= 1.1 * declared + 2:
        if abs(echo - declared) > 2:
            journal.repair(
                f"The header states {declared} samples, but the readouts span {echo}; they were "
                f"{'padded' if echo < declared else 'cut'} to fit."
            )
        return grid(declared)
    if abs(echo - 2 * declared) <= 4:
        echo = 2 * declared
    if cropped < declared and cropped_length(space, echo) == space.recon.matrix[2]:
        journal.repair(f"The header states {declared} samples, but the readouts have {echo}; they are oversampled.")
        return grid(echo)
    # Oversampled without saying so, or else the whole matrix is wrong. The lines will tell, so crop nothing yet.
    return ReadoutGrid(echo, echo, width * echo / declared)


def crop_readout(kspace: np.ndarray, kept: int) -> np.ndarray:
    """Keep the middle `kept` pixels along the last axis. The noise of a sample stays as it was."""
    samples = kspace.shape[-1]
    if kept == samples:
        return kspace
    if samples % 2 or kept % 2:
        return to_kspace(to_image(kspace, [-1])[..., centred(samples, kept)], [-1])
    # At even sizes the four shifts cancel, if the pixels are taken from both ends.
    pixels = scipy.fft.ifft(kspace, norm="ortho")
    pixels[..., kept // 2 : kept] = pixels[..., samples - kept // 2 :]
    return scipy.fft.fft(pixels[..., :kept], norm="ortho")


def _check_cartesian(readout: Acquisition, space: EncodingSpace) -> None:
    if space.trajectory not in ("cartesian", "other"):
        cause = "the readouts store none" if readout.trajectory is None else "the chain lacks the shots stage"
        raise InputError(f"The header's trajectory is {space.trajectory[:40]!r}, but {cause}.")


def _extent(readout: Acquisition, journal: Journal) -> tuple[int, int, int]:
    """The first sample to keep, the centre of the echo, and the end."""
    head, length = readout.head, readout.data.shape[1]
    start, centre, stop = head.discard_pre, head.center_sample, length - head.discard_post
    if stop <= start:
        raise InputError(
            f"A readout of {length} samples has discard_pre = {start} and discard_post = {head.discard_post}, "
            "which leaves none."
        )
    if not start < centre < stop:
        if stop - start > 1:
            journal.repair(f"center_sample = {centre} is not inside the readout; the echo is taken to be centred.")
        centre = (start + stop) // 2
    return start, centre, stop


def _without_padding(data: np.ndarray, start: int, centre: int, stop: int) -> tuple[int, int]:
    """Converters fill up an asymmetric echo with zeros, which are no measurements."""
    if data.item(0, start) and data.item(0, stop - 1):
        return start, stop
    held = np.flatnonzero(data[:, start:stop].any(axis=0)) + start
    if len(held) < (stop - start) / 2 or not held[0] < centre < held[-1]:
        return start, stop
    # A few zeros are chance, in samples that were once integers.
    first, last = int(held[0]), int(held[-1]) + 1
    return first if first - start >= _FEWEST_PADDED else start, last if stop - last >= _FEWEST_PADDED else stop


def _place(readout: Acquisition, grid: ReadoutGrid, journal: Journal) -> Acquisition:
    head, data, samples = readout.head, readout.data, grid.samples
    start, centre, stop = _extent(readout, journal)
    start, stop = _without_padding(data, start, centre, stop)
    shift = samples // 2 - centre
    first, last = start + shift, stop + shift
    if stop - start == samples and abs(first) <= 1:
        # A whole echo that is one sample off: k-space is periodic, so its last sample is also its first.
        line = np.roll(data[:, start:stop], first, axis=1) if first else data[:, start:stop]
        first, last = 0, samples
    else:
        first, last = max(first, 0), min(last, samples)
        line = np.zeros((len(data), samples), np.complex64)
        line[:, first:last] = data[:, first - shift : last - shift]

    kept = grid.kept
    line = crop_readout(line, kept)
    before = 0 if first == 0 else max(0, kept // 2 - (samples // 2 - first) * kept // samples)
    after = 0 if last == samples else max(0, kept - kept // 2 - 1 - (last - 1 - samples // 2) * kept // samples)
    if kept < samples and (before or after):
        line[:, :before] = line[:, kept - after :] = 0
    head = _reshaped(head, kept, before, after, kept // 2)
    return Acquisition(head, line, None, readout.purpose, grid.field_of_view)


def _reshaped(head: AcquisitionHeader, samples: int, before: int, after: int, centre: int) -> AcquisitionHeader:
    """`head._replace` of the fields that describe the samples, several times faster."""
    fields = (*head[:6], samples, *head[7:10], before, after, centre, head.encoding_space_ref, 0, *head[15:])
    return tuple.__new__(AcquisitionHeader, fields)


def _turned(messages: Iterable[object], journal: Journal) -> Iterator[object]:
    """Mirror reversed readouts about their centre sample.

    Some converters give the centre of a reversed echo as it is after mirroring. Where that matters, with an
    asymmetric echo, readouts are held until the signal shows which is meant.
    """
    held: list[object] = []
    held_bytes, energy = 0, np.zeros(2)
    after_mirroring: bool | None = None
    for message in messages:
        reversed_ = isinstance(message, Acquisition) and message.head.flags & Flag.REVERSE
        if not reversed_ and not held:
            yield message
            continue
        held.append(message)
        if isinstance(message, Acquisition) and after_mirroring is None:
            held_bytes += message.data.nbytes
            if reversed_:
                energy += _energy_at_both_centres(message)
            ended = message.head.flags & Flag.LAST_IN_SLICE or held_bytes > _MOST_HELD_BYTES
            if energy.any() and (energy.max() > 4 * energy.min() or ended):
                after_mirroring = bool(energy[1] > 1.5 * energy[0])
        if after_mirroring is not None or not energy.any():
            yield from _mirror_all(held, bool(after_mirroring), journal)
    yield from _mirror_all(held, bool(energy[1] > 1.5 * energy[0]), journal)


def _energy_at_both_centres(readout: Acquisition) -> np.ndarray:
    """Around `center_sample` and around its mirror image; zeros if the two are too close to tell apart."""
    length, centre = readout.data.shape[1], readout.head.center_sample
    reach = min(abs(2 * centre - length + 1) // 3, centre, length - 1 - centre)
    if reach < 2:
        return np.zeros(2)
    windows = [readout.data[:, middle - reach : middle + reach + 1] for middle in (centre, length - 1 - centre)]
    return np.array([np.linalg.norm(window.astype(np.complex128)) ** 2 for window in windows])


def _mirror_all(held: list[object], after_mirroring: bool, journal: Journal) -> Iterator[object]:
    if after_mirroring and held:
        journal.repair("center_sample of the reversed readouts counts from their other end, as their signal shows.")
    held.reverse()
    while held:
        message = held.pop()
        if isinstance(message, Acquisition) and message.head.flags & Flag.REVERSE:
            head, last = message.head, message.data.shape[1] - 1
            stated = 0 < head.center_sample <= last
            head = head._replace(
                flags=head.flags & ~Flag.REVERSE,
                center_sample=last - head.center_sample if stated and not after_mirroring else head.center_sample,
                discard_pre=head.discard_pre if after_mirroring else head.discard_post,
                discard_post=head.discard_post if after_mirroring else head.discard_pre,
            )
            message = Acquisition(head, message.data[:, ::-1], None, message.purpose, message.field_of_view)
        yield message
