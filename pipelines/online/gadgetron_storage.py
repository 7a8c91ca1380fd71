"""Reads the noise covariance that Gadgetron's NoiseAdjustGadget has filed with its storage service.

The service is ISMRMRD's mrd-storage-server. Its address comes from the environment, never from a scan.
"""

import json
import logging
import math
import os
import struct
from collections.abc import Sequence
from contextlib import closing
from urllib.parse import urlencode, urlsplit

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.wire_source import MAX_COILS
from gadgets.scan import NoiseScan
from pipelines.online.logs import start_thread

_SECONDS = 5.0
_MOST_BYTES = 4 << 20
# Gadgetron's SFNDAM format: its name and version, the pixel type, the rank, two sizes and the length of the JSON.
_PREAMBLE = struct.Struct("<6s3I3Q")
_COMPLEX_MATRIX = (b"SFNDAM", 1, 7, 2)
_TAGS = {
    "device": "acquisitionSystemInformation/deviceID",
    "subject": "subjectInformation/patientID",
    "session": "studyInformation/studyID",
}

log = logging.getLogger("sparsetron")


def address() -> str:
    """Gadgetron sets it for a process that it starts."""
    return os.environ.get("GADGETRON_STORAGE_ADDRESS", "").strip()


def find_noise(service: str, header: Header, measurement_ids: Sequence[str]) -> NoiseScan | None:
    """The first of these noise scans that the service has for the patient of `header`. A failure is only logged."""
    questions = [tags for one in measurement_ids if "subject" in (tags := _tags(header, one))]
    if not (service and questions):
        return None
    answers: list[NoiseScan | Exception | None] = []
    # A socket's timeout bounds neither the lookup of a name nor an answer that trickles in.
    start_thread("storage", lambda: answers.append(_first_answer(service, questions))).join(_SECONDS)
    answer = answers[0] if answers else TimeoutError(f"it gave no whole answer in {_SECONDS:g} s")
    if isinstance(answer, Exception):
        log.warning("No noise scan could be read from GADGETRON_STORAGE_ADDRESS = %s: %s.", service, answer)
        return None
    return answer


def _first_answer(service: str, questions: list[dict[str, str]]) -> NoiseScan | Exception | None:
    try:
        return next((_noise_scan(stored) for tags in questions if (stored := _latest(service, tags))), None)
    except (OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError, struct.error) as error:
        return error


def _tags(header: Header, measurement_id: str) -> dict[str, str]:
    """As Gadgetron files it. What the header does not state comes from an ID like device_subject_session_scan."""
    parts = next(
        (parts for one in (header.measurement_id, measurement_id) if len(parts := one.split("_")) == 4), [""] * 3
    )
    stated = {tag: "".join(header.values.get(path, ())[:1]) for tag, path in _TAGS.items()}
    tags = {tag: value or part for (tag, value), part in zip(stated.items(), parts, strict=False) if value or part}
    return tags | {"name": "noise_covariance", "measurement": measurement_id}


def _latest(service: str, tags: dict[str, str]) -> bytes | None:
    """The query names the patient, so it goes through no proxy, follows no redirection and is in no message."""
    import http.client

    place = urlsplit(service)
    if place.scheme not in ("http", "https") or not place.hostname:
        raise ValueError("it should be like http://localhost:9112")
    connect = http.client.HTTPSConnection if place.scheme == "https" else http.client.HTTPConnection
    try:
        with closing(connect(place.hostname, place.port, timeout=_SECONDS)) as connection:
            connection.request("GET", f"{place.path.rstrip('/')}/v1/blobs/data/latest?{urlencode(tags)}")
            response = connection.getresponse()
            if response.status not in (200, 404):
                raise ValueError(f"it answered with status {response.status}")
            return response.read(_MOST_BYTES) if response.status == 200 else None
    except http.client.HTTPException as error:
        raise ValueError(f"the exchange failed with {type(error).__name__}") from None


def _noise_scan(stored: bytes) -> NoiseScan:
    *kind, coils, columns, _ = _PREAMBLE.unpack_from(stored)
    if tuple(kind) != _COMPLEX_MATRIX or not 0 < coils == columns <= MAX_COILS:
        raise ValueError("its answer is not a covariance in the format of Gadgetron 4.7")
    # Gadgetron has the conjugate, column by column. For a Hermitian matrix that is the matrix itself, row by row.
    covariance = np.frombuffer(stored, "<c8", coils**2, _PREAMBLE.size).reshape(coils, coils)
    if not np.isfinite(covariance).all():
        raise ValueError("its covariance is not finite")
    record = json.loads(stored[_PREAMBLE.size + covariance.nbytes :])
    names = tuple(map(str, record["labels"])) if len(record["labels"]) == coils else ()
    if not math.isfinite(dwell := float(record["noiseDwellTimeUs"])):
        raise ValueError("its dwell time is not finite")
    return NoiseScan(covariance.astype(complex), dwell, int(record["sampleCount"]), names)
