"""The start of a connection: its config, its header and any JSON parameters, up to the first data."""

import logging
import math
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice

from gadgets.mrd import wire
from gadgets.mrd.header import Header, parse_header
from gadgets.mrd.wire_source import ProtocolError
from gadgets.scan.memory import check_size
from gadgets.scan.settings import Settings
from pipelines.configuration import Pipeline
from pipelines.online.exchange import Arrival, Exchange
from pipelines.online.failures import ScanError
from pipelines.online.queries import NO_NOISE_FILES, asks_for_noise_files
from pipelines.online.request import Request, read_config, with_json
from pipelines.online.site import Site
from recon_core.errors import InputError
from recon_core.methods import METHODS

# How long a refusal waits: for a config that tells the peer's dialect, or for JSON that replaces an unknown name.
_REFUSAL_SECONDS = 2.0
_VERSION_HINT = "Gadgetron sent no header. It does that if the scan's header has a <version> other than its own."


@dataclass(frozen=True)
class Opening:
    """A scan that is ready to run. `first` is the message that followed its opening."""

    header: Header
    pipeline: Pipeline
    noise_only: bool
    first: Arrival


def read_opening(exchange: Exchange, refusal: ScanError | None = None) -> Opening | str | None:
    """A scan; or the measurement ID that a dependency query asks about; or None if the peer wants nothing more."""
    exchange.peer = _dialect(Request(), exchange.site)
    arrival = exchange.receive(_REFUSAL_SECONDS if refusal else None)
    request = Request()
    if arrival and isinstance(arrival.message, wire.ConfigName | wire.ConfigText):
        if asks_for_noise_files(arrival.message):
            exchange.send(NO_NOISE_FILES)
            return None
        request, arrival = read_config(arrival.message), None
        exchange.peer = _dialect(request, exchange.site)
    if request.noise_query is not None:
        return request.noise_query
    if refusal and not (arrival and isinstance(arrival.message, wire.Close)):
        raise refusal
    if request.refusal:
        raise InputError(request.refusal)
    return _read_to_data(exchange, request, arrival)


def _read_to_data(exchange: Exchange, request: Request, arrival: Arrival | None) -> Opening | None:
    header = None
    pipeline = _pipeline(request, exchange)
    while True:
        arrival = arrival or _receive(exchange, pipeline, expecting_header=header is None)
        if isinstance(arrival.message, wire.Text):
            request = with_json(request, arrival.message.text)
            pipeline = _pipeline(request, exchange)
        elif isinstance(arrival.message, wire.HeaderText) and header is None:
            header = parse_header(arrival.message.xml)
            for space in header.encodings:
                check_size(space, 0, math.inf)  # Its memory is judged at the first readout, which tells the coils.
        else:
            break
        arrival = None

    if isinstance(pipeline, str):
        raise InputError(pipeline)
    if header is not None:
        _point_out_typos(request, exchange)
        return Opening(header, pipeline, request.noise_only, arrival)
    if not isinstance(arrival.message, wire.Close):
        raise ProtocolError(
            f"A message of the type {type(arrival.message).__name__} came where the MRD header belongs."
        )
    return None


def _receive(exchange: Exchange, pipeline: Pipeline | str, expecting_header: bool) -> Arrival:
    try:
        arrival = exchange.receive(_REFUSAL_SECONDS if isinstance(pipeline, str) else None)
    except ScanError as error:
        if error.kind == "disconnect" and expecting_header and exchange.peer == "gadgetron":
            raise ScanError("disconnect", _VERSION_HINT) from None
        raise
    if arrival is None:
        raise InputError(pipeline)
    return arrival


def _pipeline(request: Request, exchange: Exchange) -> Pipeline | str:
    """The pipeline, or why there is none so far: a client's JSON may yet name another preset."""
    try:
        if request.refusal:
            return request.refusal
        pipeline = exchange.site.pipeline(request.preset)
    except InputError as error:
        return str(error)
    pipeline = pipeline.override(request.properties).override(request.parameters, ignore_unknown=True)
    if pipeline.settings.peer != "auto":
        exchange.peer = pipeline.settings.peer
    return pipeline


def _point_out_typos(request: Request, exchange: Exchange) -> None:
    """Unknown JSON keys are a scanner's own, but one that nearly spells a setting was probably meant as one."""
    for key in islice(request.parameters, 100):
        name, dot, parameter = key.strip()[:80].partition(".")
        of_method = dot or isinstance(request.parameters[key], dict)
        known = list(METHODS) if of_method else [*Settings.model_fields.keys() - {"parameters"}, "stages"]
        nearest = get_close_matches(name.lower(), known, n=1, cutoff=0.8)
        if nearest and (name if of_method else name.replace("-", "_")) not in known:
            meant = nearest[0] + dot + parameter
            exchange.tell(logging.WARNING, f"The parameter {key[:80]!r} is ignored. Did you mean {meant!r}?")


def _dialect(request: Request, site: Site) -> str:
    """Who the peer is. It is settled before the other settings are checked, since their errors go to that peer."""
    stated = request.properties.get("peer", "").lower()
    if stated in ("gadgetron", "client"):
        return stated
    return request.peer if site.peer == "auto" else site.peer
