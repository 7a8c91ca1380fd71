"""An fMRI run at a scanner's pace into `sparsetron serve`: whether it keeps up, its latency and its memory.

32 coils, 96 x 96, R = 2, 36 slices every 2 s, with ramp sampling, phase-correction lines and an EPI reference. A few
volumes are simulated beforehand, and these repeat with new counters. Latency counts from when a slice's last line was
due, so a server that holds the sender up is charged for it.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import print_table
from benchmarks.online import CLOSE, Row, run_scan, server
from gadgets.mrd import wire
from gadgets.mrd.messages import Acquisition, Image
from tests.support.epi import Scanner, ghost

SLICES, VOLUME_SECONDS, STEP = 36, 2.0, 2
SCANNER = Scanner(size=96, coils=32, noise=0.01, channel_delays=0.1, coil_radius=1.05, coil_falloff=4)
KINDS, PERIOD = 6, 3  # Of slices that differ, and of volumes with their own noise and delay.
VIRTUAL_COILS = 16  # A real 32-channel head coil keeps 14, and the simulated one would keep 8.
COMPARED = 20  # Volumes at either end.


@dataclass
class Sender:
    """Notes for each slice when it was due and how late it left, and for each volume the server's memory."""

    volumes: int
    navigators: bool
    due: list[float] = field(default_factory=list)
    lags: list[float] = field(default_factory=list)
    resident: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.scanners = [replace(SCANNER, fill=1.1 - kind / 10, phase=0.5 - kind / 20) for kind in range(KINDS)]
        self.references = [one.reference(STEP, navigators=self.navigators) for one in self.scanners]
        self.shots = [
            [replace(one, delay=3 + volume / 20).image(STEP, navigators=self.navigators) for one in self.scanners]
            for volume in range(PERIOD)
        ]

    def parts(self, process: psutil.Process) -> Iterator[bytes]:
        xml = SCANNER.header(acceleration=STEP, mode="separate", slice=SLICES, repetition=self.volumes)
        yield wire.encode(wire.ConfigName("default")) + wire.encode(wire.HeaderText(xml.encode()))
        yield _encoded(SCANNER.noise_scan())
        # The reference has as many shots as the acceleration, and each takes the time of an image.
        started, slot = time.perf_counter(), VOLUME_SECONDS / SLICES
        for slice_ in range(SLICES):
            part = _encoded(self.references[slice_ % KINDS], slice=slice_)
            time.sleep(max(0.0, started + (slice_ + 1) * STEP * slot - time.perf_counter()))
            yield part
        for number, (volume, slice_) in enumerate(np.ndindex(self.volumes, SLICES), start=STEP * SLICES + 1):
            part = _encoded(self.shots[volume % PERIOD][slice_ % KINDS], slice=slice_, repetition=volume)
            self.due.append(started + number * slot)
            time.sleep(max(0.0, self.due[-1] - time.perf_counter()))
            yield part
            self.lags.append(time.perf_counter() - self.due[-1])
            if slice_ == SLICES - 1:
                self.resident.append(process.memory_info().rss)
        yield CLOSE


def _encoded(lines: list[Acquisition], **counters: int) -> bytes:
    return b"".join(wire.encode(replace(line, head=line.head._replace(**counters))) for line in lines)


def rows(sender: Sender, folder: Path) -> list[Row]:
    order, last, warnings = [], {}, set()

    def note(image: Image) -> None:
        order.append((image.head.repetition, image.head.slice))
        last[image.head.slice % KINDS] = image.data[0, 0]
        warnings.update(image.attributes.get("SparsetronWarnings", ()))

    with server(folder) as (port, process):
        before, started = sum(process.cpu_times()[:2]), time.perf_counter()
        arrivals = run_scan(port, sender.parts(process), note)
        cpu, seconds = sum(process.cpu_times()[:2]) - before, time.perf_counter() - started
    if order != list(np.ndindex(sender.volumes, SLICES)) or warnings:
        raise RuntimeError(f"The slices did not give one sound image each, in order. Warnings: {warnings}")

    count = min(COMPARED, sender.volumes // 2)
    ends = {f"first {count} volumes": slice(count), f"last {count} volumes": slice(-count, None)}
    waits, mebibytes = np.subtract(arrivals, sender.due).reshape(-1, SLICES), np.divide(sender.resident, 2**20)
    behind = sum(lag > VOLUME_SECONDS / SLICES for lag in sender.lags)

    def spread(values: np.ndarray, form: str) -> str:
        return f"median {form}, most {form}".format(np.median(values), values.max())

    return [
        ("Slices sent more than a slice late", f"{behind} of {len(order)} (the latest by {max(sender.lags):.3f} s)"),
        *((f"Last line to image, {name}", spread(waits[end], "{:.2f} s")) for name, end in ends.items()),
        *((f"Resident memory, {name}", spread(mebibytes[end], "{:.0f} MiB")) for name, end in ends.items()),
        ("Server's CPU", f"{cpu / seconds:.2f} cores ({1000 * cpu / len(order):.0f} ms a slice)"),
        ("Worst ghost in the last volume", f"{max(ghost(last[n], sender.scanners[n].truth()) for n in last):.1%}"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=int, default=100)
    parser.add_argument("--without-phase-lines", action="store_true")
    arguments = parser.parse_args()
    if not 2 <= arguments.volumes <= 65535:
        parser.error("--volumes must be from 2 to 65535.")
    os.environ["SPARSETRON_VIRTUAL_COILS"] = str(VIRTUAL_COILS)
    sender = Sender(arguments.volumes, not arguments.without_phase_lines)
    with tempfile.TemporaryDirectory() as folder:
        print_table(["fMRI", "Measured"], rows(sender, Path(folder)))


if __name__ == "__main__":
    main()
