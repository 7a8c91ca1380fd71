"""Lays the shots of one slice or stack out as a `Frame`: scaled, stacked along kz and freed of gradient delays."""

from dataclasses import replace

import numpy as np

from gadgets.dialects import pulseq
from gadgets.dialects.orientation import unapplied_offset
from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import AcquisitionHeader
from gadgets.scan import Scan
from gadgets.scan.messages import Frame, describe
from gadgets.scan.stored_trajectories import trajectory_scale
from gadgets.scan.verdicts import Verdicts
from gadgets.stages.shots import scaling
from gadgets.stages.shots.bundles import Series, Shot, check_planar, partitions_of
from gadgets.stages.shots.centre_signal import check_centre_signal
from gadgets.stages.shots.repeats import Repeats
from gadgets.stages.shots.spoke_angles import SpokeBuilder
from recon_core import InputError

_SAME_PLACE = 0.02  # Of a step of the grid.
_MOST_DELAY_FITS = 4  # The first slices may be empty.


class FrameMaker:
    """For one encoding space. Its grid and the units of its trajectory are settled once."""

    def __init__(self, space: EncodingSpace, scan: Scan) -> None:
        self.scan, self.journal = scan, scan.journal
        self.space = scaling.square_pixels(space, scan.journal)
        self.builder = SpokeBuilder(self.space, scan.journal)
        self.repeats = Repeats(scan.journal)
        self.verdicts = Verdicts(scan)
        self.scale: np.ndarray | None = None
        self.delay: float | None = None
        self.delay_fits = 0

    def frame(self, series: Series) -> Frame | None:
        """None, with a warning, if the scan stopped too early for an image."""
        if first := self.scale is None:
            check_planar([shot for shots in series.values() for shot in shots])
        series = self.repeats.settled(series)
        if first and len({partition for _, partition in series}) == 1:
            self.space = scaling.single_partition(self.space, self.journal)
        stacks = {contrast: self._stack(series, contrast) for contrast in sorted({key[0] for key in series})}
        stacks = {contrast: stack for contrast, stack in stacks.items() if stack}
        if not stacks:
            return None
        middle = self.space.encoded.matrix[0] // 2
        central = [stack[middle] for stack in stacks.values()]
        if central[0][0].places is None:
            self.builder.settle(central[0])
            central = [[self.builder.built(shot) for shot in shots] for shots in central]
            self.scale = np.ones(2)
        elif pulseq.from_sequence(self.space):
            self.scale = np.ones(2)
        elif self.scale is None:
            places = np.concatenate([shot.places for shots in central for shot in shots])  # type: ignore[misc]
            self.scale = trajectory_scale(places, self.space, self.journal)

        size = max(map(len, central)), max(shot.data.shape[1] for shots in central for shot in shots)
        trajectory, density = self._places(central, size)
        samples = np.zeros((len(stacks), len(central[0][0].data), self.space.encoded.matrix[0], *size), np.complex64)
        for own, stack in zip(samples, stacks.values(), strict=True):
            for z, shots in stack.items():
                for index, shot in enumerate(shots):
                    own[:, z, index, : shot.data.shape[1]] = shot.data
        if first:
            self.space = scaling.true_field_of_view(self.space, samples[0, :, middle], trajectory[0], self.journal)
        if self.scan.settings.offset != "none":
            self._apply_offset(samples, trajectory, central[0][0].head)
        self._describe(samples)
        planned = trajectory.copy()
        if self.scan.settings.gradient_delays:
            found = self._correct_delays(samples, trajectory)
            # Other stored trajectories may have been measured, or corrected already.
            if not found and pulseq.from_sequence(self.space) and density is None:
                self._correct_readout_delay(samples, trajectory)
        heads = tuple(shots[len(shots) // 2].head for shots in central)
        samples = samples[:, :, 0] if samples.shape[2] == 1 else samples
        frame = Frame(samples, trajectory, density, heads, self.space, planned=planned)
        return self.verdicts.on(frame, check_centre_signal(frame)) if pulseq.from_sequence(self.space) else frame

    def _stack(self, series: Series, contrast: int) -> dict[int, list[Shot]]:
        """One contrast's shots by their index along kz, the same shots in each partition."""
        own = {partition: shots for (number, partition), shots in series.items() if number == contrast}
        depth, most = self.space.encoded.matrix[0], max(map(len, own.values()))
        name = describe(next(iter(own.values()))[0].head)
        if depth == 1 and len(own) > 1:
            raise InputError(
                f"The readouts have {len(own)} partitions, but the header's encoded matrix has z = 1. Correct it."
            )
        first = next(iter(own)) if depth == 1 else partitions_of(self.space).center - depth // 2
        if not first <= min(own) <= max(own) < first + depth:
            raise InputError(
                f"The partitions {min(own)} to {max(own)} do not fit an encoded matrix of z = {depth} whose centre is "
                f"partition {first + depth // 2}. Correct the header's limits for kspace_encoding_step_2."
            )
        if any(shots[0].kz != shot.kz for shots in own.values() for shot in shots if shot.kz is not None):
            raise InputError(
                "The kz of the stored trajectory changes within one partition. A stack must count its partitions in "
                "kspace_encode_step_2."
            )
        whole = {partition - first: shots for partition, shots in own.items() if len(shots) >= 0.9 * most - 1}
        count = min(map(len, whole.values()))
        if depth // 2 not in whole or len(whole) < depth / 2:
            if np.diff(sorted(whole)).max(initial=1) > 1:
                raise _gaps(len(whole), depth)
            self.journal.warn(f"No image for {name}: the scan stopped after {len(whole)} of its {depth} partitions.")
            whole = {}
        elif max(whole) - min(whole) >= len(whole):
            raise _gaps(len(whole), depth)
        elif len(whole) < depth:
            self.journal.facts["partitions"] = f"{len(whole)} of {depth}; the others are zero-filled"
        if surplus := sum(map(len, own.values())) - count * len(whole):
            self.journal.readouts["unfinished"] += surplus
            self.journal.warn(f"Some shots of {name} were left out, since not every partition has them.")
        stack = {z: sorted(shots[:count], key=_order) for z, shots in whole.items()}
        for shots in stack.values():
            self._check_aligned(shots, stack[depth // 2])
        return stack

    def _check_aligned(self, shots: list[Shot], central: list[Shot]) -> None:
        for shot, model in zip(shots, central, strict=True):
            if shot.places is None or model.places is None:
                same = _order(shot) == _order(model) and shot.data.shape == model.data.shape
            else:
                tolerance = 2 * _SAME_PLACE * np.abs(model.places).max() / max(self.space.encoded.matrix)
                same = shot.places.shape == model.places.shape and np.abs(shot.places - model.places).max() <= tolerance
            if not same:
                raise InputError(
                    "The partitions of this stack have different shots, as in a rotated stack of stars. Only stacks "
                    "with the same shots in every partition are supported."
                )

    def _places(self, central: list[list[Shot]], size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray | None]:
        """Where shots are fewer or shorter than `size`, the rest lies in a corner and has no weight."""
        trajectory = np.full((len(central), *size, 2), 0.5, np.float32)
        density = np.zeros((len(central), *size), np.float32)
        weighted = all(shot.weights is not None for shots in central for shot in shots)
        for contrast, shots in enumerate(central):
            for index, shot in enumerate(shots):
                assert shot.places is not None and self.scale is not None
                trajectory[contrast, index, : len(shot.places)] = shot.places * self.scale
                density[contrast, index, : len(shot.places)] = shot.weights if weighted else 1
        scaling.check_range(trajectory)
        self.journal.facts["density weights"] = "stored" if weighted else "estimated"
        return trajectory, density if weighted or not density.all() else None

    def _apply_offset(self, samples: np.ndarray, trajectory: np.ndarray, head: AcquisitionHeader) -> None:
        grid = self.space.encoded
        z, y, x = unapplied_offset(self.scan, head) * grid.matrix / grid.field_of_view
        along_z = z * (np.arange(grid.matrix[0]) - grid.matrix[0] // 2) / grid.matrix[0]
        samples *= np.exp(2j * np.pi * ((trajectory @ [x, y])[:, None, None] + along_z[:, None, None]))

    def _describe(self, samples: np.ndarray) -> None:
        depth, height, width = self.space.encoded.matrix
        shots, length = samples.shape[-2:]
        kind = self.space.trajectory if self.space.trajectory != "cartesian" else "off the grid"
        self.journal.facts["trajectory"] = f"{kind[:40]}, {shots} shots of {length} samples in each frame"
        self.journal.facts["matrix"] = f"{width} x {height}" + f" x {depth}" * (depth > 1)

    def _correct_delays(self, samples: np.ndarray, trajectory: np.ndarray) -> bool:
        """Whether the shots are spokes, whose delays could be fitted."""
        from recon_core.noncartesian.delays import correct_spokes

        found = False
        for contrast in range(len(samples)):
            samples[contrast], trajectory[contrast], errors = correct_spokes(samples[contrast], trajectory[contrast])
            found |= errors is not None
            if errors and not contrast:
                (x, xy), (_, y) = errors.delay.round(2) + 0.0
                phase = f"; phase up to {np.linalg.norm(errors.phase):.2f} rad" if errors.phase.any() else ""
                self.journal.facts["gradient delays"] = f"x {x:.2f}, y {y:.2f}, xy {xy:.2f} samples{phase}"
        return found

    def _correct_readout_delay(self, samples: np.ndarray, trajectory: np.ndarray) -> None:
        """One delay serves the whole scan."""
        from recon_core.noncartesian.readout_delay import delayed, estimate_delay

        if self.delay is None and self.delay_fits < _MOST_DELAY_FITS:
            self.delay_fits += 1
            central = samples[0, :, samples.shape[2] // 2]
            self.delay = estimate_delay(central, trajectory[0], self.space.encoded.matrix[1:])
            self.journal.facts["gradient delays"] = (
                "not corrected: the samples leave them open" if self.delay is None else f"{self.delay:.2f} samples late"
            )
            if self.delay is None and self.space.trajectory == "epi":
                self.journal.warn("This EPI is off the grid and its delay could not be fitted, so it may have a ghost.")
        if self.delay:
            trajectory[:] = [delayed(own, self.delay) for own in trajectory]


def renumbered(frame: Frame, repetition: int) -> Frame:
    return replace(frame, heads=tuple(head._replace(repetition=repetition) for head in frame.heads))


def _order(shot: Shot) -> tuple[int, int, int]:
    return shot.head.repetition, shot.head.average, shot.head.kspace_encode_step_1


def _gaps(present: int, depth: int) -> InputError:
    return InputError(
        f"The stack has {present} of its {depth} partitions, with gaps between them. Stacks that are undersampled "
        "along kz are not supported."
    )
