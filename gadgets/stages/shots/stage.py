"""Gathers shots into frames, and sends each as soon as it is complete."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import Acquisition, Purpose
from gadgets.mrd.purposes import purpose_of
from gadgets.scan import Scan, memory, refusals
from gadgets.scan.messages import Frame, describe
from gadgets.stages.shots.bundles import Bundle, Series, Shot, read_shot
from gadgets.stages.shots.frames import FrameMaker, renumbered
from gadgets.stages.shots.routing import Router
from recon_core import InputError

Key = tuple[int, int, int, int, int]  # (encoding space, slice, phase, set, repetition)

_FEWEST_SHARE = 0.25  # Of the promised shots, for an image from a scan that stopped early.


def gather_shots(messages: Iterable[object], scan: Scan) -> Iterator[object]:
    """Turn the imaging readouts of off-grid scans into `Frame` messages. Cartesian readouts pass on, in order."""
    routers: dict[int, Router] = {}
    frames = _Frames(scan)
    for message in messages:
        if not isinstance(message, Acquisition) or purpose_of(message) in (None, Purpose.NOISE):
            yield message
            continue
        index = message.head.encoding_space_ref
        if index not in routers:
            routers[index] = Router(refusals.space_of(scan.header, message.head), scan.journal)
        router = routers[index]
        for readout in router.route(message):
            yield from frames.add(readout) if router.off_grid else (readout,)
    for router in routers.values():
        yield from router.release()
    yield from frames.close()


class _Frames:
    """The open bundles of a scan. Every decision follows from the order of the readouts, never from their timing."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.journal, self.spokes = scan, scan.journal, scan.settings.spokes_per_frame
        self.makers: dict[int, FrameMaker] = {}
        self.stores_trajectory: dict[int, bool] = {}
        self.open: dict[Key, Bundle] = {}
        self.sent: Counter[Key] = Counter()
        self.usual: dict[int, int] = {}  # By space: the shots in its last frame.
        self.numbers: dict[tuple[int, int], set[tuple[int, int]]] = defaultdict(set)  # By slice: (phase, line).
        self.latest_phase: dict[tuple[int, int], int] = {}
        self.segmented: set[tuple[int, int]] = set()  # The slices whose phases take turns.
        self.held_bytes = 0
        self.limit = scan.usable_memory

    def add(self, readout: Acquisition) -> Iterator[Frame]:
        head = readout.head
        if purpose_of(readout) is Purpose.CALIBRATION:
            self.journal.facts["calibration readouts"] = "not used: the maps come from the centre of the shots"
            return
        shot = read_shot(readout)
        space = self._maker(shot).space
        key = (head.encoding_space_ref, head.slice, head.phase, head.set, 0 if self.spokes else head.repetition)
        if key not in self.open:
            if self.sent[key]:
                self._too_late()
                return
            yield from self._move_on(key)
            self.open[key] = Bundle(space)
        bundle = self.open[key]
        self._note_turn(key, bundle, head.kspace_encode_step_1)
        bundle.add(shot)
        self.held_bytes += shot.data.nbytes
        if memory.PROCESS_BYTES + 3 * self.held_bytes > self.limit:
            memory.check_size(space, memory.PROCESS_BYTES + 3 * self.held_bytes, self.limit)
        if self.spokes and bundle.has(self.spokes):
            yield from self._send(key, bundle.take(self.spokes))
        elif not self.spokes and bundle.ended():
            yield from self._send(key, self.open.pop(key).take())

    def close(self) -> Iterator[Frame]:
        for key in list(self.open):
            bundle = self.open.pop(key)
            if not bundle.count:
                continue
            if self.spokes and self.sent[key]:
                self.journal.readouts["unfinished"] += bundle.count
                self.journal.warn(f"The last spokes were too few for a frame of {self.spokes}, and were left out.")
            elif self._shared_out(key) or self._worth_an_image(bundle):
                yield from self._send(key, bundle.take())
        for index, maker in self.makers.items():
            slices = {key[1] for key, count in self.sent.items() if count and key[0] == index}
            if 0 < len(slices) < maker.space.count("slice"):
                self.journal.warn(f"Only {len(slices)} of the {maker.space.count('slice')} slices gave an image.")

    def _note_turn(self, key: Key, bundle: Bundle, line: int) -> None:
        place, phase = key[:2], key[2]
        if bundle.count and self.latest_phase[place] != phase and not self.spokes:
            self.segmented.add(place)
        self.latest_phase[place] = phase
        if self.scan.gathers_series:
            self.numbers[place].add((phase, line))

    def _maker(self, shot: Shot) -> FrameMaker:
        index, stored = shot.head.encoding_space_ref, shot.places is not None
        if index not in self.makers:
            space = refusals.space_of(self.scan.header, shot.head)
            if not stored and space.trajectory not in ("radial", "goldenangle"):
                raise InputError(
                    f"The header's trajectory is {space.trajectory[:40]!r}, but the readouts store none, and the "
                    "header does not define one. Store (kx, ky) with each readout."
                )
            self.makers[index], self.stores_trajectory[index] = FrameMaker(space, self.scan), stored
            self._prepare(self.makers[index].space, len(shot.data))
        if stored != self.stores_trajectory[index]:
            raise InputError("Only some of the readouts store a trajectory. Store (kx, ky) with each of them.")
        return self.makers[index]

    def _prepare(self, space: EncodingSpace, coils: int) -> None:
        """Refuse at the first readout what could not be solved at the last."""
        from recon_core.noncartesian.nufft import require_finufft

        if space.trajectory != "other":
            require_finufft()
        needed = memory.predict_off_grid(space, coils, self.scan.settings)
        self.scan.predicted_memory = max(self.scan.predicted_memory, needed)
        memory.check_size(space, needed, self.limit)

    def _move_on(self, new: Key) -> Iterator[Frame]:
        """Without flags, a bundle is known to be over when the next one begins."""
        for key, bundle in list(self.open.items()) if not self.spokes else ():
            repeated = key[:4] == new[:4] and bundle.has(2)
            if repeated or bundle.seems_whole():
                yield from self._send(key, self.open.pop(key).take())

    def _shared_out(self, key: Key) -> bool:
        """Whether the header counts the shots of all phases together: all came, each number in one phase only."""
        numbers = self.numbers[key[:2]]
        lines = len({line for _, line in numbers})
        promised = self.makers[key[0]].space.count("kspace_encode_step_1")
        return len({phase for phase, _ in numbers}) > 1 and len(numbers) == lines >= promised

    def _worth_an_image(self, bundle: Bundle) -> bool:
        shots = max(bundle.series.values(), key=len)
        name, count = describe(shots[0].head), len(shots)
        if self.spokes:
            self.journal.warn(f"spokes_per_frame is {self.spokes}, but {name} has {count}; they make one frame.")
            return True
        earlier = self.usual.get(shots[0].head.encoding_space_ref)
        if bundle.flagged or count >= (promised := earlier or bundle.shots_promised // bundle.space.acceleration[1]):
            return True
        if earlier and count < _FEWEST_SHARE * promised:
            self.journal.readouts["unfinished"] += bundle.count
            self.journal.warn(f"No image for {name}: the scan stopped after {count} of its {promised} shots.")
            return False
        self.journal.warn(f"The image of {name} is from {count} shots, where {promised} were expected.")
        return True

    def _send(self, key: Key, series: Series) -> Iterator[Frame]:
        self.held_bytes -= sum(shot.data.nbytes for shots in series.values() for shot in shots)
        self.usual[key[0]] = min(map(len, series.values()))
        frame = self.makers[key[0]].frame(series)
        if frame is not None and self.spokes:
            yield renumbered(frame, self.sent[key] % 2**16)
        elif frame is not None:
            followed = any(other[:2] == key[:2] and other[4] <= key[4] for other in self.open)
            yield replace(frame, segmented=key[:2] in self.segmented, followed=followed)
        self.sent[key] += 1

    def _too_late(self) -> None:
        self.journal.readouts["too late"] += 1
        self.journal.warn(
            "Shots arrived after their slice was complete by the header's limits and the flags, and were left out. "
            "Check the header's limits for lines and averages."
        )
