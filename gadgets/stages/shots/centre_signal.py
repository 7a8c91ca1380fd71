"""Tells lines of a grid that a wrong sequence file has laid out as spokes or spirals."""

import numpy as np

from gadgets.scan.messages import Finding, Frame

# Energy. The approach to a steady state, or the decay along a train, takes far less from half of the shots.
_FAINTEST = 1e-3


def check_centre_signal(frame: Frame) -> list[Finding]:
    """Shots that all pass through the centre of k-space must all have a strong sample."""
    if frame.space.trajectory not in ("radial", "spiral"):
        return []
    peaks = np.square(np.abs(frame.central_samples[:8]), dtype=float).sum(axis=0).max(axis=-1)
    peaks = peaks[peaks > 0]
    if not len(peaks) or np.median(peaks) >= _FAINTEST * peaks.max():
        return []
    return [
        Finding(
            "By the sequence every readout passes through the centre of k-space, but most have next to no signal, as "
            "phase-encoded lines do. The sequence does not belong to this scan."
        )
    ]
