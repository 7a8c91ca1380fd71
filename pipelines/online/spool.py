"""Saves the bytes of a scan as they arrive, as an MRD stream that `recon` replays even if it was cut off."""

import os
import time
from pathlib import Path

from gadgets.mrd.wire import ConfigText, encode
from pipelines.online.failures import ScanError

# The first message of a spool. Behind it, the stream reader forgives a missing end.
MARKER = "sparsetron-spool 1"


class Spool:
    """One file, written without a buffer, so that killing the process loses nothing that was received.

    A failed write must not cost the images, so it is kept in `failure` instead of being raised.
    """

    def __init__(self, folder: Path, scan_id: str) -> None:
        # The name holds nothing from the header, which would put patient details into listings and logs.
        self.path = folder / f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{scan_id}.mrd"
        self.failure: ScanError | None = None
        self._descriptor: int | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        except OSError as error:
            self._fail(error)
        self.write(encode(ConfigText(MARKER)))

    def write(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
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
        text = f"The raw data could not be saved in full: {error.strerror}. The images are not affected."
        self.failure = self.failure or ScanError("storage", text)
