"""Keeps noise covariances between connections and across restarts, one JSON file for each measurement ID."""

import hashlib
import json
import logging
import os
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gadgets.dialects.siemens import noise_scan_ids
from gadgets.mrd.header import Header
from gadgets.scan import NoiseScan
from pipelines.online import gadgetron_storage

FORMAT = 1
DEFAULT_HOURS = 48.0
_MOST_FILES = 2000

log = logging.getLogger("sparsetron")


def default_folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(state, "sparsetron", "noise")


@dataclass(frozen=True)
class NoiseStore:
    """Files are replaced whole, so several processes can share one folder.

    Attributes:
        storage_address: Gadgetron's storage service, which is asked for a noise scan that the folder lacks.
    """

    folder: Path
    hours: float = DEFAULT_HOURS
    storage_address: str = field(default_factory=gadgetron_storage.address)

    def save(self, measurement_id: str, noise: NoiseScan) -> None:
        record = {
            "version": FORMAT,
            "saved": time.time(),
            "dwell_time_us": float(noise.dwell_time_us),
            "samples": int(noise.samples),
            "coil_names": noise.coil_names,
            "real": noise.covariance.real.tolist(),
            "imaginary": noise.covariance.imag.tolist(),
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        self.prune()
        draft = self.folder / f"noise-{uuid.uuid4().hex}.draft"
        try:
            draft.write_text(json.dumps(record))
            draft.replace(self._path(measurement_id))
        finally:
            draft.unlink(missing_ok=True)

    def load(self, measurement_id: str) -> NoiseScan | None:
        """The stored noise scan, or None if there is none that is fresh and readable."""
        path = self._path(measurement_id)
        try:
            record = json.loads(path.read_bytes())
            if record["version"] != FORMAT:
                raise ValueError(f"it has version {record['version']!r}, and this Sparsetron reads version {FORMAT}")
            return None if self._expired(record["saved"]) else _noise_scan(record)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError) as error:
            log.warning("The stored noise scan %s is unusable: %s.", path.name, error)
            return None

    def dependency(self, header: Header) -> NoiseScan | None:
        """The noise scan that `header` names."""
        names = noise_scan_ids(header)
        own = next(filter(None, map(self.load, names)), None)
        return own or gadgetron_storage.find_noise(self.storage_address, header, names)

    def prune(self) -> None:
        """Delete our expired files, and the oldest if there are too many."""
        ages = {}
        for path in [*self.folder.glob(f"noise-{'?' * 32}.json"), *self.folder.glob(f"noise-{'?' * 32}.draft")]:
            with suppress(OSError):  # Another process may prune at the same time.
                ages[path] = path.stat().st_mtime
        for rank, path in enumerate(sorted(ages, key=ages.__getitem__, reverse=True)):
            if rank >= _MOST_FILES or self._expired(ages[path]):
                with suppress(OSError):
                    path.unlink()

    def _expired(self, saved: float) -> bool:
        return time.time() - saved > self.hours * 3600

    def _path(self, measurement_id: str) -> Path:
        # Hashed, since the ID comes from the network and may hold a patient's number.
        return self.folder / f"noise-{hashlib.sha256(measurement_id.encode(errors='replace')).hexdigest()[:32]}.json"


def summary(noise: NoiseScan | None) -> dict[str, list[str]]:
    """The answer to the dependency query of Gadgetron's client."""
    if noise is None:
        return {"status": ["failed"]}
    sigma = np.sqrt(np.abs(np.diag(noise.covariance)))
    numbers = {
        "channels": len(sigma),
        "min_sigma": sigma.min(),
        "max_sigma": sigma.max(),
        "mean_sigma": sigma.mean(),
        "noise_dwell_time_us": noise.dwell_time_us,
    }
    return {"status": ["success"]} | {name: [f"{value:g}"] for name, value in numbers.items()}


def _noise_scan(record: dict) -> NoiseScan:
    real, imaginary = np.array([record["real"], record["imaginary"]], float)
    covariance = real + 1j * imaginary
    if covariance.shape != (len(covariance),) * 2 or not np.isfinite(covariance).all():
        raise ValueError("its covariance is not a finite square matrix")
    names = tuple(map(str, record["coil_names"]))
    return NoiseScan(covariance, float(record["dwell_time_us"]), int(record["samples"]), names)
