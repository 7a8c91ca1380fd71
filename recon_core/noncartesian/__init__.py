"""Radial, spiral and other scans off the grid. Trajectories are (..., [kx, ky]) in cycles per pixel, within ±0.5."""

from recon_core.noncartesian.reconstruction import reconstruct_noncartesian

__all__ = ["reconstruct_noncartesian"]
