"""The prediction of `info` against the peak resident memory of a real `recon` process."""

import re
import sys

import pytest

from benchmarks.harness import SPARSETRON, run_process
from benchmarks.volume import predicted_bytes
from pipelines.synthesis import Protocol, SimulatedScan, write_hdf5

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads ru_maxrss as Linux reports it")

PROTOCOLS = {
    "many coils": Protocol((320, 320), 32, slices=5, sampling="regular", acceleration=4),
    "interleaved slices": Protocol((192, 192), 16, slices=24, interleaved=True),
    "full volume": Protocol((64, 128, 128), 8),
    "undersampled volume": Protocol((64, 128, 128), 16, sampling="caipirinha", acceleration=4),
    "cine": Protocol((256, 256), 16, phases=30, sets=2, sampling="lattice", acceleration=4),
    "windows": Protocol((144, 192), 16, repetitions=100, sampling="random", acceleration=8),
    "series of volumes": Protocol((32, 96, 96), 8, repetitions=12, sampling="random", acceleration=8),
    "radial series": Protocol((160, 160), 8, repetitions=30, sampling="golden-angle", shots=13),
}


@pytest.mark.parametrize("name", PROTOCOLS)
def test_info_predicts_the_peak_within_30_per_cent(tmp_path, name):
    raw = tmp_path / "scan.h5"
    SimulatedScan(PROTOCOLS[name], "lopsided").write(raw)
    predicted = predicted_bytes(raw)
    # The first run may have kernels to compile, which takes memory of its own.
    runs = (
        run_process(*SPARSETRON, "recon", raw, "-o", tmp_path / f"{turn}.h5", "--set", "iterations=2")
        for turn in range(2)
    )
    assert any(abs(predicted / run.peak - 1) < 0.3 for run in runs)


@pytest.mark.parametrize(
    ("side", "recon_side", "setting"),
    [(768, 768, "method=lasal"), (768, 768, "method=contourlet-adm"), (128, 2048, "outputs=magnitude,maps")],
)
def test_the_method_and_the_recon_matrix_are_allowed_for(tmp_path, side, recon_side, setting):
    scan, raw = SimulatedScan(Protocol((side, side), 4, sampling="regular", acceleration=2)), tmp_path / "scan.h5"
    before, after = scan.xml.split("<reconSpace>")
    after = re.sub(r"(<[xy]>)\d+", rf"\g<1>{recon_side}", after, count=2)
    write_hdf5(raw, f"{before}<reconSpace>{after}", scan.acquisitions())
    options = "--set", setting, "--set", "iterations=2"
    predicted = 1e6 * int(re.search(r"about (\d+) MB", run_process(*SPARSETRON, "info", raw, *options).output)[1])
    runs = (run_process(*SPARSETRON, "recon", raw, "-o", tmp_path / "out.h5", *options) for _ in range(2))
    assert any(abs(predicted / run.peak - 1) < 0.15 for run in runs)
