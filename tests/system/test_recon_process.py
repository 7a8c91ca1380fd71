"""What only a real process shows: pipes, signals, a terminal and a full disk."""

import os
import pty
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pytest

from tests.support.files import pixels_of, small_scan, stream_bytes

RECON = [sys.executable, "-m", "pipelines.cli", "recon"]
SCAN = small_scan(slices=2)
STREAM = stream_bytes(SCAN.xml, SCAN.acquisitions())


def test_a_piped_stream_gives_the_pixels_of_the_file(tmp_path):
    SCAN.write(tmp_path / "raw.h5")
    subprocess.run([*RECON, tmp_path / "raw.h5", "-o", tmp_path / "file.h5"], check=True)
    subprocess.run([*RECON, "-", "-o", tmp_path / "pipe.h5"], input=STREAM, check=True)
    np.testing.assert_array_equal(pixels_of(tmp_path / "pipe.h5"), pixels_of(tmp_path / "file.h5"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_a_pipe_stalls_leaves_nothing(tmp_path, number):
    options = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731 (A background job inherits "ignore".)
    with subprocess.Popen([*RECON, "-", "-o", tmp_path / "out.h5"], preexec_fn=restore, **options) as process:
        process.stdin.write(STREAM[:-3000])
        while not any(tmp_path.iterdir()):
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(0.5)
        process.send_signal(number)
        assert process.wait(120) == 128 + number
        assert b"Traceback" not in process.stderr.read()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("name", "room"), [("out.h5", 1000), ("out.h5", 6200), ("out.nii", 6200), ("dicom", 1000)])
def test_a_full_disk_gets_one_message_and_leaves_nothing(tmp_path, name, room):
    """A limit on the size of files stands in for the disk. The images take 6144 bytes while they wait."""
    command = [*RECON, "-", "-o", tmp_path / name, *["--format=dicom"] * (name == "dicom")]
    subprocess.run([*RECON, "-", "-o", tmp_path / "warm.h5"], input=STREAM, check=True)
    (tmp_path / "warm.h5").unlink()
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))  # noqa: E731
    ended = subprocess.run(command, input=STREAM, capture_output=True, preexec_fn=limit, check=False)
    assert (ended.returncode, ended.stderr.decode()) == (1, f"Error: Cannot write {tmp_path / name}: File too large.\n")
    assert list(tmp_path.iterdir()) == []


def test_a_terminal_gets_a_progress_bar_and_a_log_gets_none(tmp_path):
    SCAN.write(tmp_path / "[raw].h5")
    command, shown = [*RECON, tmp_path / "[raw].h5", "-o", tmp_path / "out.h5"], b""
    ours, theirs = pty.openpty()
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert b"[raw].h5 " in shown
    assert shown.index(b"100%") < shown.index(b"Wrote")
    logged = subprocess.run(command, capture_output=True, check=True)
    assert b"\x1b" not in logged.stdout + logged.stderr
