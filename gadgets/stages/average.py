"""Combines the averages of an EPI, which were solved one by one.

Diffusion weighting and drift give each average a phase map of its own, so a sum in k-space would lose signal.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from gadgets.scan import Scan
from gadgets.scan.messages import Remarks, Solution
from recon_core import Reconstruction

_PHASE_PIXELS = 1.0  # The deviation of the blur under which a phase map is taken.
_MOST_DIFFERENCE = 0.2
_DIFFER = (
    "The averages differ in more than noise and phase, and were added all the same. The subject may have moved. If "
    "they are frames or diffusion weightings, number them in idx.repetition or idx.set."
)


def combine_averages(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """In the encoding spaces of `scan.averages_apart`, the `phase` counter of a `Solution` is its average."""
    scan.combines_averages = True
    waiting: dict[tuple[int, ...], list[Solution]] = {}
    for message in messages:
        if not isinstance(message, Solution) or message.heads[0].encoding_space_ref not in scan.averages_apart:
            yield message
            continue
        head = message.heads[0]
        key = (head.encoding_space_ref, head.slice, head.repetition, head.set, *(one.contrast for one in message.heads))
        waiting.setdefault(key, []).append(message)
        if len(waiting[key]) == scan.header.encodings[head.encoding_space_ref].count("phase"):
            yield _mean(waiting.pop(key), scan)
    for averages in waiting.values():
        scan.journal.warn(
            "Some images have fewer averages than the header states, or are made of averages beyond them."
        )
        yield _mean(averages, scan)


def _mean(averages: list[Solution], scan: Scan) -> Solution:
    first, results = averages[0], [one.result for one in averages]
    reference = first.result.image.conj().astype(np.complex128)
    image = np.mean([one.image * _phase(one.image * reference).conj() for one in results], axis=0)
    gains = {"gfactor": 1, "noise": len(results) ** -0.5, "snr": len(results) ** 0.5}
    extras = dict(first.result.extras)
    for name in gains.keys() & extras.keys():
        extras[name] = np.mean([one.extras.get(name, extras[name]) for one in results], axis=0) * gains[name]
    worst = next((one for one in results if one.stopped_by in ("failure", "deadline")), first.result)
    result = replace(worst, image=image, extras=extras, warnings=_joined(one.warnings for one in results))
    if differ := _differ(results):
        scan.journal.warn(_DIFFER, local=True)
    doubts = [(_DIFFER,) * differ, *(one.remarks.warnings for one in averages)]
    remarks = Remarks(_joined(doubts), any(one.remarks.suspect for one in averages))
    heads = tuple(head._replace(phase=0) for head in first.heads)
    return replace(averages[-1], result=result, heads=heads, remarks=remarks)


def _differ(results: list[Reconstruction]) -> bool:
    """Whether an average departs from the first by much more than noise, which the blur takes away."""
    first, *others = (_blurred(np.abs(one.image).astype(float), 2, "reflect") for one in results)
    return any(np.linalg.norm(other - first) > _MOST_DIFFERENCE * np.linalg.norm(first) for other in others)


def _phase(images: np.ndarray) -> np.ndarray:
    """The smooth phase of (contrast, [z,] y, x), as factors of size 1."""
    smooth = _blurred(images, _PHASE_PIXELS, "wrap")
    return np.exp(1j * np.angle(smooth)).astype(np.complex64)


def _blurred(images: np.ndarray, pixels: float, mode: str) -> np.ndarray:
    from scipy.ndimage import gaussian_filter  # Slow to import, and few scans need it.

    return gaussian_filter(images, pixels, mode=mode, axes=(-2, -1))


def _joined(groups: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(chain.from_iterable(groups)))
