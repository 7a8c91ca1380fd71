"""Real `dask scheduler` and `dask worker` processes on loopback, and scans to give them."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.online import LOOPBACK, PATIENCE, eventually

# Loaded by each worker. It notes every task that it finishes, and then holds back the result of one, if asked to.
_SPY = """
import os, time
from pathlib import Path
import pipelines.cluster

folder = Path(FOLDER)

def spy(*arguments, perform=pipelines.cluster._perform):
    result = perform(*arguments)
    with (folder / "tasks").open("a") as tasks:
        print(os.getpid(), file=tasks)
    try:
        (folder / "hold").rename(folder / f"held-{os.getpid()}")
    except FileNotFoundError:
        return result
    time.sleep(3600)

def dask_setup(worker):
    pipelines.cluster._perform = spy
"""

# A gadget that does to its process what a broken library or an administrator might, on scans of three slices.
_TROUBLE = """
import ctypes, os, time
from pathlib import Path

def trouble(messages, scan):
    folder = Path(__file__).parent
    if scan.header.encodings[0].count("slice") == 3:
        if (folder / "crash").exists():
            ctypes.string_at(0)
        if (folder / "hold").exists():
            (folder / "hold").rename(folder / f"held-{os.getpid()}")
            time.sleep(3600)
    yield from messages
"""


def trouble_preset(folder):
    (folder / "trouble.py").write_text(_TROUBLE)
    (folder / "trouble.toml").write_text('stages = ["trouble.py:trouble", "default"]')
    return folder / "trouble.toml"


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def holder(folder, ended):
    """The ID of the process that took the file `hold`, which must happen before the run has `ended()`."""
    eventually(lambda: any(folder.glob("held-*")) or ended(), PATIENCE)
    (held,) = folder.glob("held-*")
    held.unlink()
    return int(held.name.removeprefix("held-"))


class Dask:
    def __init__(self, folder):
        self.folder, self.processes, self.address = folder, [], None
        self._file = folder / "scheduler.json"

    def start_scheduler(self):
        """On a free port, and later on the same one again."""
        port = self.address.rpartition(":")[2] if self.address else 0
        self._file.unlink(missing_ok=True)
        self.scheduler = self._start("scheduler", "--port", port, "--scheduler-file", self._file)
        eventually(lambda: self._file.exists() and self._file.read_text().rstrip().endswith("}"), PATIENCE)
        self.address = json.loads(self._file.read_text())["address"]

    def start_workers(self, count, preload=_SPY):
        """Single-threaded workers, which have joined when this returns."""
        script = self.folder / f"preload_{len(self.processes)}.py"
        script.write_text(preload.replace("FOLDER", repr(str(self.folder))))
        options = "--nthreads", 1, "--no-nanny", "--memory-limit", 0, "--local-directory", self.folder
        workers = [self._start("worker", self.address, *options, "--preload", script) for _ in range(count)]
        for worker in workers:
            eventually(lambda worker=worker: "Registered to" in worker.log.read_text(), PATIENCE)
        return workers

    def tasks(self):
        """The ID of the worker of each task since the last call."""
        (path := self.folder / "tasks").touch()
        done = [int(line) for line in path.read_text().split()]
        path.unlink()
        return done

    def _start(self, *arguments):
        local = "--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"
        command = [sys.executable, "-m", "dask", *map(str, arguments), *local]
        log = self.folder / f"{arguments[0]}-{len(self.processes)}.log"
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # As a nanny would set it.
        with log.open("wb") as file:
            process = subprocess.Popen(command, stdout=file, stderr=file, cwd=self.folder, env=environment)
        process.log = log
        self.processes.append(process)
        return process


@contextmanager
def dask_processes(folder):
    """A scheduler with no workers yet."""
    folder.mkdir(exist_ok=True)
    dask = Dask(folder)
    try:
        dask.start_scheduler()
        yield dask
    finally:
        for process in dask.processes:
            process.kill()
            process.wait()
