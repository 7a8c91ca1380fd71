"""Simulated scans as MRD: a header, readouts, and the images that they should give."""

from pipelines.synthesis.hdf5 import write_hdf5
from pipelines.synthesis.protocol import SAMPLINGS, Protocol
from pipelines.synthesis.scanner import SimulatedScan

__all__ = ["SAMPLINGS", "Protocol", "SimulatedScan", "write_hdf5"]
