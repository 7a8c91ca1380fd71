"""Fills the side of k-space that partial Fourier or an asymmetric echo left out."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.batches import Solution
from gadgets.scan import Scan
from recon_core.masks import encoded_box
from recon_core.partial_fourier import is_partial, recover


def fill_partial_fourier(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """Recover it from the phase. Under `filter = "gadgetron"` the cut is only tapered, when the image is resized."""
    for message in messages:
        wanted = scan.settings.filter == "none" and isinstance(message, Solution) and message.mask is not None
        yield _filled(message, scan) if wanted else message  # type: ignore[arg-type]


def measured_boxes(solution: Solution) -> list[tuple[slice, ...]]:
    """For each contrast, the part of k-space that was encoded."""
    assert solution.mask is not None
    return [
        (*encoded_box(mask > 0)[:-1], slice(0, solution.result.image.shape[-1]))
        if mask.shape[-1] == 1
        else encoded_box(mask > 0)
        for mask in solution.mask
    ]


def _filled(solution: Solution, scan: Scan) -> Solution:
    images, boxes = solution.result.image, measured_boxes(solution)
    if solution.result.method == "fallback" or not any(is_partial(images.shape[1:], box) for box in boxes):
        return solution
    scan.journal.facts["partial Fourier"] = "recovered from the phase"
    filled = np.empty_like(images)
    for contrast, box in enumerate(boxes):
        filled[contrast] = recover(images[contrast], box)
    return replace(solution, result=replace(solution.result, image=filled))
