"""Finds the shots of a segmented EPI whose lines were stored in the order of ky, and not of time."""

from itertools import groupby

from gadgets.mrd.messages import Acquisition, Flag
from gadgets.stages.echo_trains.planes import Plane, Shot

_FEWEST_ECHOES = 2


def in_shots(plane: Plane) -> Plane:
    """By `segment` if that changes among the echoes of one direction, or else by runs of lines that go one way."""
    lines, longest = plane.lines, max(plane.shots, key=lambda shot: len(shot.lines))
    phase_lines = [line for shot in plane.shots for line in shot.phase_lines]
    segments = list(dict.fromkeys(line.head.segment for line in lines))
    mixed = any(len({line.head.segment for line in longest.lines if _way(line) == way}) > 1 for way in (True, False))
    if mixed and len(segments) * _FEWEST_ECHOES < len(lines):
        groups = [[line for line in lines if line.head.segment == segment] for segment in segments]
        theirs = [[line for line in phase_lines if line.head.segment == segment] for segment in segments]
    else:
        runs = [len(list(run)) for _, run in groupby(map(_way, longest.lines))]
        count = runs[0]
        if len(plane.shots) > 1 or count == 1 or len(runs) <= _FEWEST_ECHOES or set(runs[:-1]) != {count}:
            return plane
        each = 0 if len(phase_lines) % (3 * count) else len(phase_lines) // count
        groups = [lines[shot::count] for shot in range(count)]
        theirs = [phase_lines[shot * each : (shot + 1) * each] for shot in range(count)]
    theirs[0] = theirs[0] if any(theirs) else phase_lines
    return Plane(plane.reference, [Shot(*parts) for parts in zip(theirs, groups, strict=True)])


def _way(line: Acquisition) -> bool:
    return bool(line.head.flags & Flag.REVERSE)
