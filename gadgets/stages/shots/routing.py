"""Tells off-grid readouts from Cartesian lines. A stored trajectory outranks the header's word."""

import numpy as np

from gadgets.mrd.header import EncodingSpace
from gadgets.mrd.messages import Acquisition, Purpose
from gadgets.mrd.purposes import purpose_of
from gadgets.scan.journal import Journal
from gadgets.scan.stored_trajectories import has_trajectory
from gadgets.stages.shots.stored_lines import StoredLines
from recon_core import InputError

_UNSTATED = ("cartesian", "other")
_STRAIGHT = 0.05  # Of a step between samples.
_MOST_HELD = 4096


class Router:
    """Decides for one encoding space. `off_grid` is None while the readouts so far could be either.

    A first spoke looks like a Cartesian line through the centre. So readouts are held until one is parallel to it
    and apart, or turns away from it.
    """

    def __init__(self, space: EncodingSpace, journal: Journal) -> None:
        self.space, self.journal = space, journal
        self.off_grid: bool | None = None if space.trajectory in _UNSTATED else True
        self.held: list[Acquisition] = []
        self.first: np.ndarray | None = None
        self.step = np.zeros(2)
        self.lines: StoredLines | None = None

    def route(self, readout: Acquisition) -> list[Acquisition]:
        """The readouts whose way is now known."""
        if self.off_grid is None:
            if purpose_of(readout) is Purpose.CALIBRATION:
                # A reference scan may be Cartesian where the imaging is not, so it decides nothing.
                if not self.held and (self.space.trajectory == "other" or not has_trajectory(readout)):
                    return [readout]
                self.held.append(readout)
                return []
            self.held.append(readout)
            self.off_grid = self._decide(readout)
            return [] if self.off_grid is None else self.release()
        if not self.off_grid and self.first is not None and has_trajectory(readout) and self._turns(readout):
            raise InputError(
                "The header's trajectory is Cartesian and so are the first readouts, but later ones run at an angle "
                "to them, as in PROPELLER. Set the header's trajectory to 'other'."
            )
        return [self._placed(readout)]

    def release(self) -> list[Acquisition]:
        held, self.held = self.held, []
        return [self._placed(readout) for readout in held]

    def _placed(self, readout: Acquisition) -> Acquisition:
        return self.lines.placed(readout) if self.lines and has_trajectory(readout) else readout

    def _decide(self, readout: Acquisition) -> bool | None:
        if not has_trajectory(readout):
            return False
        if self.space.trajectory == "other":
            return True
        places = _kept(readout)
        if not np.isfinite(places).all():
            raise not_finite(readout)
        step = (places[-1] - places[0]) / max(len(places) - 1, 1)
        if self.first is None:
            self.first, self.step = places[0], step
        tolerance = _STRAIGHT * np.linalg.norm(self.step)
        straying = np.abs(places[0] + np.outer(np.arange(len(places)), step) - places).max()
        if straying > tolerance or self._turns(readout):
            self.journal.repair("The header's trajectory is Cartesian, but the one stored is not; the latter is used.")
            return True
        apart = abs(_cross(places[0] - self.first, self.step)) > tolerance * np.linalg.norm(self.step)
        if apart and abs(self.step[1]) <= _STRAIGHT * abs(self.step[0]):
            first = next(held for held in self.held if purpose_of(held) is not Purpose.CALIBRATION)
            self.lines = StoredLines((first, readout), self.space, self.journal)
        return False if apart or len(self.held) >= _MOST_HELD else None

    def _turns(self, readout: Acquisition) -> bool:
        places = _kept(readout)
        return bool(
            np.isfinite(places).all()
            and abs(_cross(places[-1] - places[0], self.step)) > _STRAIGHT * self.step @ self.step
        )


def not_finite(readout: Acquisition) -> InputError:
    return InputError(
        f"The trajectory of readout {readout.head.scan_counter} holds values that are not finite (NaN or infinity). "
        "Convert the scan again."
    )


def _kept(readout: Acquisition) -> np.ndarray:
    assert readout.trajectory is not None
    places = readout.trajectory[:, :2]
    kept = places[readout.head.discard_pre : len(places) - readout.head.discard_post]
    return (kept if len(kept) else places).astype(float)


def _cross(one: np.ndarray, other: np.ndarray) -> float:
    return float(one[0] * other[1] - one[1] * other[0])
