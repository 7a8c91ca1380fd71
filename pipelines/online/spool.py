"""Saves the bytes of a scan as they arrive, as an MRD stream that `recon` replays even if it was cut off."""

import os
import shutil
import tempfile
import time
from pathlib import Path

from gadgets.mrd.wire import ConfigText, encode
from pipelines.online.failures import ScanError

# The first message of a spool. Behind it, the stream reader forgives a missing end.
MARKER = "sparsetron-spool 1"
# How the report of a failed spool ends. By it, `send` knows to keep the images.
IMAGES_UNHARMED = "The images are not affected."


class Spool:
    """One file, written without a buffer, so that killing the process loses nothing that was received.

    A failed write must not cost the images, so it is kept in `failure` instead of being raised.

    Attributes:
        size: The bytes that it was given, whether or not they could be written.
    """

    def __init__(self, folder: Path, scan_id: str) -> None:
        # The name holds nothing from the header, which would put patient details into listings and logs.
        self.path = folder / f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{scan_id}.mrd"
        self.failure: ScanError | None = None
        self.size = 0
        self._descriptor: int | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Without O_BINARY, Windows puts a carriage return before each byte that looks like a line feed.
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
            self._descriptor = os.open(self.path, flags, 0o600)
        except OSError as error:
            self._fail(error)
        self.write(encode(ConfigText(MARKER)))

    def write(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        self.size += rest.nbytes
        try:
            while rest and self._descriptor is not None and not self.failure:
                rest = rest[os.write(self._descriptor, rest) :]
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        """Flush to the disk, which is when a network file system reports that it is full."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            try:
                with os.fdopen(descriptor, "wb", buffering=0):
                    os.fsync(descriptor)
            except OSError as error:
                self._fail(error)

    def _fail(self, error: OSError) -> None:
        text = f"The raw data could not be saved in full: {error.strerror}. {IMAGES_UNHARMED}"
        self.failure = self.failure or ScanError("storage", text)


class SpoolHealth:
    """Tells whether the next scan could be saved. It asks the disk, so a fault ends without a scan or a restart.

    Attributes:
        last: The spool of the scan that ended last. If it failed, there must be room for one of its size.
    """

    def __init__(self) -> None:
        self.last: Spool | None = None

    def fault(self, folder: Path) -> str:
        """Why raw data cannot be saved in `folder`, or nothing if they can."""
        needed = last.size if (last := self.last) and last.failure else 0
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if shutil.disk_usage(folder).free < needed:
                return "there is no room for a scan like the last"
            with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
                trial.seek(needed)  # Which takes no space, yet finds a limit on the size of a file.
                os.write(trial.fileno(), b"\0")
        except OSError as error:
            return error.strerror or "the folder cannot be written"
        return ""
