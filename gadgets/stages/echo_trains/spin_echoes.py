"""Evens out the phases of the echoes of a TSE or FSE train, where its phase-correction lines show that they differ.

Those lines are claims too: a scanner may have applied them already, and a converter may not say which echo a line is.
So the first slice with signal is held, and shows whether the correction gives a cleaner image.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gadgets.dialects.epi import BothWays
from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.scan import Scan
from gadgets.stages.echo_trains.lattice import lattice_of
from gadgets.stages.echo_trains.phase_lines import positions, straight_phase
from gadgets.stages.echo_trains.planes import MOST_HELD_BYTES, image_of
from recon_core import InputError
from recon_core.operators.fourier import to_image, to_kspace

Train = tuple[int, int]  # (slice, contrast)

# Radians. A real FSE scan without ghosts has 0.07, and alternate echoes at this angle give a ghost of 6 %.
_HARMLESS = 0.12
_ALIKE = 0.7
_MOST_ECHOES = 512


class SpinEchoes:
    """For one encoding space that is not an EPI. Without phase-correction lines, its readouts only pass through."""

    def __init__(self, space: EncodingSpace, scan: Scan) -> None:
        self.space, self.journal = space, scan.journal
        self.both_ways = BothWays()
        self.waiting: dict[Train, list[Acquisition]] = defaultdict(list)
        self.phases: dict[Train, dict[int, np.ndarray]] = {}  # See `_differences`.
        self.latest: dict[int, dict[int, np.ndarray]] = {}  # By contrast, for slices without lines of their own.
        self.counts: Counter[Train] = Counter()
        self.numbering: str | None = None  # "segment", "order" or "none", once the samples have shown it.
        self.held: list[tuple[Acquisition, dict[str, np.ndarray | None]]] = []
        self.held_bytes = 0

    def add_phase_line(self, line: Acquisition) -> Iterator[object]:
        waiting = self.waiting[line.head.slice, line.head.contrast]
        waiting += [line] * (len(waiting) < _MOST_ECHOES)
        yield from ()

    def add(self, line: Acquisition) -> Iterator[object]:
        if (line.trajectory is None or self.space.trajectory == "cartesian") and self.both_ways.shown_by(line.head):
            raise InputError(
                "This is an EPI scan (the lines of one image are read in both directions), but neither its header nor "
                "its first two lines show that. Set the header's trajectory to 'epi'."
            )
        if not (self.waiting or self.phases or self.held):
            yield line
            return
        train = line.head.slice, line.head.contrast
        if train in self.waiting:
            self.counts[train] = 0
            self.phases[train] = self.latest[train[1]] = _differences(self.waiting.pop(train))
        phases = self.phases.get(train, self.latest.get(train[1], {}))
        if phases and train not in self.phases and self.numbering != "none":
            self.journal.warn(
                "Some slices have no phase-correction lines, and took those of another. Ghosts may remain."
            )
        in_order = list(phases.values())[self.counts[train] % len(phases)] if phases else None
        choices = {"segment": phases.get(line.head.segment), "order": in_order, "none": None}
        self.counts[train] += 1
        if self.numbering or not (phases or self.held):
            yield _turned(line, choices[self.numbering or "none"])
            return
        self.held.append((line, choices))
        self.held_bytes += line.data.nbytes
        if line.head.flags & Flag.LAST_IN_SLICE and phases:
            self.numbering = self._shown_by(line)
        if self.numbering or self.held_bytes > MOST_HELD_BYTES:
            yield from self._release()

    def close(self) -> Iterator[object]:
        if any(_differences(lines) for train, lines in self.waiting.items() if not self.counts[train]):
            self.journal.warn(
                "The phase-correction lines show that the echoes of a train differ in phase, but came after the "
                "lines that they belong to. They were not applied, so the image may have ghosts."
            )
        yield from self._release()

    def _release(self) -> Iterator[Acquisition]:
        """Where the samples cannot tell, `segment` is believed if it varies."""
        if not self.held:
            return
        if self.numbering is None:
            strongest = max((line for line, choices in self.held if choices["order"] is not None), key=_strength)
            numbered = len({line.head.segment for line, _ in self.held}) > 1
            self.numbering = self._shown_by(strongest) or ("segment" if numbered else "none")
            if self.numbering == "none" and not numbered:
                self._warn_unnumbered()
        if self.numbering != "none":
            self.journal.repair("The phase-correction lines show that the echoes of a train differ; they were aligned.")
        held, self.held = self.held[::-1], []
        while held:
            line, choices = held.pop()
            yield _turned(line, choices[self.numbering])

    def _shown_by(self, model: Acquisition) -> str | None:
        """The numbering that gives the cleanest image of the plane that `model` is in, if that has signal."""
        same = [
            (line, choices)
            for line, choices in self.held
            if image_of(line.head) == image_of(model.head) and line.data.shape == model.data.shape
        ]
        numbers = np.array([line.head.kspace_encode_step_1 for line, _ in same])
        if model.trajectory is not None and self.space.trajectory != "cartesian":
            return None
        if len(set(numbers)) * self.space.acceleration[1] < 0.5 * self.space.count("kspace_encode_step_1"):
            return None
        lattice = lattice_of(to_image(np.stack([line.data for line, _ in same]), [-1]), numbers, numbers)
        if lattice is None or not lattice.clear:
            return None
        numbered = len({line.head.segment for line, _ in same}) > 1
        names = ["segment", "none", "order"] if numbered else ["none", "order"]
        width = model.data.shape[1]
        factors = [np.array([_remedy(same[at][1][name], width) for at in lattice.chosen]) for name in names]
        best = names[lattice.best([factor[:, None, lattice.columns] for factor in factors])]
        if best == "none" and not numbered:
            self._warn_unnumbered()
        return best

    def _warn_unnumbered(self) -> None:
        self.journal.warn(
            "The phase-correction lines show that the echoes of a train differ in phase, but nothing says which echo "
            "each line is, so the image may have ghosts. Number the echoes in idx.segment."
        )


def _differences(lines: list[Acquisition]) -> dict[int, np.ndarray]:
    """The phase and slope of each echo against the first, in the order of the train. Empty if none matters."""
    lines = [line for line in lines if line.data.shape == lines[0].data.shape]
    numbered = len({line.head.segment for line in lines}) > 1
    echoes: dict[int, np.ndarray] = {}
    for place, line in enumerate(lines):
        if line.head.flags & Flag.REVERSE == lines[0].head.flags & Flag.REVERSE:
            number = line.head.segment if numbered else -1 - place
            echoes[number] = echoes.get(number, 0) + to_image(line.data, [-1]).astype(np.complex128)
    first, phases, largest = next(iter(echoes.values())), {}, 0.0
    for number, echo in echoes.items():
        products = first.conj() * echo
        found = straight_phase(products)
        phases[number] = np.zeros(2) if found is None else found
        remedy, weights = _remedy(phases[number], echo.shape[1]), np.abs(products.sum(axis=0))
        if abs((products * remedy).sum()) > _ALIKE * np.linalg.norm(first) * np.linalg.norm(echo):
            largest = max(largest, np.sqrt(np.average(np.angle(remedy) ** 2, weights=weights)))
    return phases if largest > _HARMLESS else {}


def _remedy(phase: np.ndarray | None, width: int) -> np.ndarray:
    constant, slope = (0, 0) if phase is None else phase
    return np.exp(-1j * (constant + slope * positions(width))).astype(np.complex64)


def _turned(line: Acquisition, phase: np.ndarray | None) -> Acquisition:
    if phase is None:
        return line
    return replace(line, data=to_kspace(to_image(line.data, [-1]) * _remedy(phase, line.data.shape[1]), [-1]))


def _strength(line: Acquisition) -> float:
    return float(np.abs(line.data).max())
