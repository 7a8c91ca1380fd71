"""Settles the grid of an off-grid scan."""

import math
from dataclasses import replace

import numpy as np

from gadgets.mrd.header import EncodingSpace, Limit, Space
from gadgets.scan.journal import Journal
from gadgets.scan.stored_trajectories import EDGE
from recon_core import InputError


def square_pixels(space: EncodingSpace, journal: Journal) -> EncodingSpace:
    """Mend an encoded matrix that counts samples and shots, as converters write it, and so is not a grid.

    It shows as oblong encoded pixels under square recon pixels, although spokes and spirals fill a disc.
    """
    encoded, recon = (np.divide(grid.field_of_view[1:], grid.matrix[1:]) for grid in (space.encoded, space.recon))
    if space.trajectory == "other" or math.isclose(*encoded, rel_tol=0.02) or not math.isclose(*recon, rel_tol=0.02):
        return space
    pixel = recon[1] if space.trajectory == "spiral" else max(encoded[1], recon[1])
    y, x = (max(8, round(length / pixel)) for length in space.encoded.field_of_view[1:])
    depth, stated_y, stated_x = space.encoded.matrix
    journal.repair(
        f"The encoded matrix, {stated_x} x {stated_y}, gives oblong pixels that a round trajectory cannot have; "
        f"{x} x {y} is used."
    )
    return replace(space, encoded=Space((depth, y, x), (space.encoded.field_of_view[0], y * pixel, x * pixel)))


def true_field_of_view(
    space: EncodingSpace, samples: np.ndarray, trajectory: np.ndarray, journal: Journal
) -> EncodingSpace:
    """Mend an encoded matrix that counts oversampled samples on both axes, in the field of view of the image.

    Read as it stands, it would throw away half of the resolution. `samples` is (coil, shot, sample).
    """
    encoded, recon = space.encoded, space.recon
    ratio = min(np.divide(encoded.matrix[1:], recon.matrix[1:]))
    if ratio < 1.45 or not np.allclose(encoded.field_of_view[1:], recon.field_of_view[1:], rtol=0.01):
        return space
    from recon_core.noncartesian.spokes import object_reach

    stated = f"The encoded matrix is {ratio:.3g} times the recon matrix in the same field of view"
    reach = object_reach(samples, trajectory)
    if reach is None or max(np.divide(reach, recon.matrix[1:])) > 0.6:
        journal.warn(f"{stated}. If it counts oversampling, the image is too small: enlarge the encoded field of view.")
        return space
    journal.repair(f"{stated}, and the object fills only its middle; it is taken as oversampled.")
    y, x = np.multiply(recon.field_of_view[1:], encoded.matrix[1:]) / recon.matrix[1:]
    return replace(space, encoded=Space(encoded.matrix, (encoded.field_of_view[0], float(y), float(x))))


def single_partition(space: EncodingSpace, journal: Journal) -> EncodingSpace:
    """For a scan of one partition: 2D, unless the header's limits promise a stack of more than two."""
    depth, limit = space.encoded.matrix[0], space.limits.get("kspace_encode_step_2")
    if depth == 1 or not (depth == 2 or (limit and limit.minimum == limit.maximum)):
        return space
    journal.repair(f"The header states {depth} partitions, but only one arrived; the scan is 2D.")
    thickness = space.recon.field_of_view[0] / space.recon.matrix[0]
    encoded, recon = (
        Space((1, *grid.matrix[1:]), (thickness, *grid.field_of_view[1:])) for grid in (space.encoded, space.recon)
    )
    return replace(space, encoded=encoded, recon=recon, limits={**space.limits, "kspace_encode_step_2": Limit()})


def check_range(places: np.ndarray) -> None:
    """For later frames, which keep the scale of the first."""
    if (reach := np.abs(places).max()) > EDGE:
        raise InputError(
            f"A later part of the trajectory reaches {reach / 0.5:.3g} times the edge of k-space, in the unit of its "
            "first part. Store all of it within ±0.5 of the encoded matrix."
        )
