"""`recon FOLDER` with real local processes, some of which die."""

import os
import signal
import subprocess

import psutil
import pytest

from pipelines.batch.ledger import NAME
from tests.support.cluster import holder, names_in, trouble_preset
from tests.support.files import small_scan
from tests.support.online import PATIENCE, SPARSETRON, eventually, run_sparsetron


@pytest.fixture
def arguments(tmp_path):
    """Three scans, of which b.h5 meets the trouble."""
    (tmp_path / "in").mkdir()
    for name, slices in (("a", 1), ("b", 3), ("c", 2)):
        small_scan(slices=slices).write(tmp_path / f"in/{name}.h5")
    return ["recon", tmp_path / "in", "-o", tmp_path / "out", "--pipeline", trouble_preset(tmp_path)]


def test_a_crash_costs_one_file_and_dask_is_not_needed(tmp_path, arguments):
    (tmp_path / "crash").touch()
    for package in ("dask", "distributed"):
        (tmp_path / f"{package}.py").write_text("raise ImportError")
    ended = run_sparsetron(*arguments, env=os.environ | {"PYTHONPATH": str(tmp_path), "SPARSETRON_THREADS": "1"})
    assert ended.returncode == 1
    assert "b.h5: FAILED. Its process crashed (Segmentation fault)." in ended.stderr
    assert names_in(tmp_path / "out") == [NAME, "a.h5", "c.h5"]


@pytest.mark.parametrize(("number", "send"), [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill)])
def test_an_interrupted_run_leaves_no_process_and_no_draft_and_is_taken_up_again(tmp_path, arguments, number, send):
    (tmp_path / "hold").touch()
    command = [*SPARSETRON, *arguments]
    environment = os.environ | {"SPARSETRON_THREADS": "2"}
    # A shell's background jobs inherit a SIGINT that is ignored.
    as_in_a_terminal = {"start_new_session": True, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment, **as_in_a_terminal) as process:
        try:
            worker = holder(tmp_path, lambda: process.poll() is not None)
            eventually(lambda: (tmp_path / "out" / NAME).read_text().count("\n") == 2, PATIENCE)
        finally:
            send(process.pid, number)
        assert "Traceback" not in process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 128 + number
    assert not psutil.pid_exists(worker)
    assert names_in(tmp_path / "out") == [NAME, "a.h5", "c.h5"]

    again = run_sparsetron(*arguments)
    assert again.returncode == 0
    assert again.stderr.count("done in") == 1 and "b.h5: done in" in again.stderr
