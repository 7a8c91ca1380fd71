"""Timing, memory and tables for the benchmarks."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

DATA = Path(os.environ.get("SPARSETRON_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
SPARSETRON = (sys.executable, "-c", "from pipelines.cli import main; main()")

# A child starts from its parent's high-water mark of memory, so a small process in between takes the measure.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print("", time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def best_seconds(function: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several calls, which leaves out warm-up and disturbance."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


@dataclass(frozen=True)
class Run:
    """What a process printed, how long it took, and its peak resident memory in bytes."""

    output: str
    seconds: float
    peak: int


def run_process(*command: object, environment: Mapping[str, str] | None = None) -> Run:
    """Run a command that must succeed."""
    arguments = [sys.executable, "-c", _MEASURE, *map(str, command)]
    variables = {**os.environ, **(environment or {})}
    done = subprocess.run(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=variables)
    if done.returncode:
        raise RuntimeError(done.stdout)
    output, seconds, kilobytes = ("." + done.stdout).rsplit(maxsplit=2)
    return Run(output[1:], float(seconds), 1024 * int(kilobytes))


def print_table(columns: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """A Markdown table, each row printed as soon as it is known."""
    names = list(columns)
    print(f"| {' | '.join(names)} |\n|{'---|' * len(names)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
