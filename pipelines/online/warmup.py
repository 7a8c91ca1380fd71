"""Compiles the kernels, or loads them from numba's cache, by reconstructing tiny scans.

Compiling takes minutes and loading a moment, and neither must happen while a patient waits. Whole reconstructions are
run, and not a list of kernels, so that each kernel is compiled for the very types that a scan gives it.
`python -m pipelines.online.warmup` fills the cache when an image or an installation is built.
"""

import logging
import time
from importlib.util import find_spec
from typing import Any

from gadgets.mrd.header import parse_header
from gadgets.scan import Scan
from gadgets.settings import Settings
from pipelines.chain import run_chain
from pipelines.synthesis import Protocol, SimulatedScan
from recon_core.methods import METHODS

log = logging.getLogger("sparsetron")


def warm_up() -> None:
    """Make every kernel of every method ready."""
    log.info("Loading the kernels. The first start after an installation compiles them, which can take minutes.")
    started = time.monotonic()
    for method in METHODS:
        _rehearse(method)
    _rehearse("auto", sampling="full")
    _rehearse("auto", {"map_sets": 2, "outputs": ("magnitude", "gfactor")}, contrasts=2)
    _rehearse("auto", matrix=(16, 16, 16), calibration=12)
    if find_spec("finufft"):
        _rehearse("auto", sampling="radial")
    log.info("The kernels are ready after %.1f s.", time.monotonic() - started)


def load_kernels(scan: Scan) -> None:
    """Make ready what this one scan will need, while its first slice is still being acquired."""
    if all(space.trajectory == "cartesian" for space in scan.header.encodings):
        _rehearse(scan.settings.method)


def _rehearse(method: str, settings: dict[str, Any] | None = None, **protocol: Any) -> None:
    protocol = {"matrix": (32, 32), "coils": 4, "sampling": "regular", "acceleration": 2} | protocol
    simulated = SimulatedScan(Protocol(**protocol), "lopsided")
    scan = Scan(parse_header(simulated.xml), Settings(method=method, iterations=3, **(settings or {})))
    for _ in run_chain(simulated.acquisitions(), scan):
        pass


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    log.setLevel(logging.INFO)
    warm_up()
