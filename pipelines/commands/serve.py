"""`sparsetron serve`."""

import gc
import logging
import signal
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pipelines.commands.options import MethodOption, PipelineOption, SetOption
from recon_core import InputError

if TYPE_CHECKING:
    from pipelines.online.server import Server
    from pipelines.online.site import Site

log = logging.getLogger("sparsetron")


def _option(name: str, metavar: str, help: str, **more: Any) -> Any:
    variable = f"SPARSETRON_{name.upper().replace('-', '_')}"
    return typer.Option(f"--{name}", metavar=metavar, envvar=variable, help=help, **more)


def serve(
    host: Annotated[str, _option("host", "ADDRESS", "Where to listen. MRD has no authentication.")] = "127.0.0.1",
    port: Annotated[int, _option("port", "PORT", "0 picks a free one.", min=0, max=65535)] = 9002,
    allow: Annotated[list[str] | None, _option("allow", "NETWORK", "Only these may connect. May be repeated.")] = None,
    pipeline: PipelineOption = "default",
    method: MethodOption = None,
    assignments: SetOption = None,
    save_raw: Annotated[Path | None, _option("save-raw", "DIR", "Save each scan as it arrives.")] = None,
    noise_dir: Annotated[Path | None, _option("noise-dir", "DIR", "Where noise scans are kept.")] = None,
    noise_hours: Annotated[float, _option("noise-hours", "HOURS", "How long they are kept.")] = 48,
    sequence_dir: Annotated[Path | None, _option("sequence-dir", "DIR", "Where Pulseq files are found.")] = None,
    memory_limit: Annotated[str | None, _option("memory-limit", "SIZE", "Such as 8GiB. By default, all.")] = None,
    max_connections: Annotated[int, _option("max-connections", "COUNT", "More are refused.")] = 16,
    timeout: Annotated[float, _option("timeout", "SECONDS", "How long a message may stall.")] = 30,
    idle_timeout: Annotated[float, _option("idle-timeout", "SECONDS", "How long a scan may pause.")] = 600,
    metrics_port: Annotated[
        int | None, _option("metrics-port", "PORT", "Answer /healthz, /readyz and /metrics here.", min=0, max=65535)
    ] = None,
    log_format: Annotated[str, _option("log-format", "text|json", "Logs go to standard error.")] = "text",
    scheduler: Annotated[str | None, _option("scheduler", "ADDRESS", "Solve on this Dask cluster.")] = None,
    quick_start: Annotated[bool, _option("quick-start", "", "Open the port before the kernels are loaded.")] = False,
) -> None:
    """Run the MRD server, for scanners, for clients and for Gadgetron's <connect>.

    SIGTERM or Ctrl-C lets running scans finish; a second one ends them. --pipeline is what the config name "default"
    selects, and --method and --set go on top of every preset.
    """
    from pipelines.configuration import parse_assignments
    from pipelines.online.logs import configure_logging
    from pipelines.online.options import read_options

    options = read_options(
        pipeline=pipeline,
        save_raw=save_raw,
        noise_dir=noise_dir,
        noise_hours=noise_hours,
        sequence_dir=sequence_dir,
        memory_limit=memory_limit,
        max_connections=max_connections,
        timeout=timeout,
        idle_timeout=idle_timeout,
        log_format=log_format,
    )
    configure_logging(options.log_format == "json")
    site = options.site(parse_assignments(assignments or []) | ({"method": method} if method else {}))
    _check_storage(site, noise_dir_given=noise_dir is not None)
    if site.save_raw and site.pipeline().settings.anonymize:
        log.warning("anonymize does not change raw data: the files in %s will name the patient.", site.save_raw)
    _run(site, host, port, allow or [], metrics_port, scheduler, quick_start)


def _run(
    site: "Site",
    host: str,
    port: int,
    allow: list[str],
    metrics_port: int | None,
    scheduler: str | None,
    quick_start: bool,
) -> None:
    from pipelines.online.heap import limit_arenas
    from pipelines.online.server import Server, check_address, listen, parse_networks
    from pipelines.online.warmup import warm_up

    limit_arenas()
    networks = parse_networks(allow)
    if not check_address(host, port).is_loopback and not networks:
        log.warning("Anyone who can reach %s can send scans. Restrict that with --allow or a firewall.", host)
    with ExitStack() as stack:
        if scheduler:
            from pipelines.cluster import open_cluster

            site = replace(site, cluster=stack.enter_context(open_cluster(scheduler)))
        if metrics_port is None:
            server = Server(site, networks)
        else:
            from pipelines.online.monitoring import Metrics, monitoring_port

            metrics = Metrics()
            server = Server(replace(site, monitor=metrics), networks)
            metrics.watch(server)
            opened = stack.enter_context(monitoring_port(server, metrics, host, metrics_port, networks))
            log.info("Monitoring on %s:%d.", host, opened)
        if not quick_start:
            warm_up()
        gc.freeze()  # What is loaded now stays, so no scan need wait while it is searched for cycles.
        _stop_on_signals(server)
        server.run(listen(host, port))


def _check_storage(site: "Site", noise_dir_given: bool) -> None:
    """Find an unwritable folder now, and not when a patient is in the scanner."""
    for option, folder in (("--save-raw", site.save_raw), ("--noise-dir", site.noise.folder)):
        try:
            if folder is not None:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            problem = f"Cannot write to {folder}: {error.strerror}. Choose another folder with {option}."
            if option == "--save-raw" or noise_dir_given:
                raise InputError(problem) from None
            log.warning("%s Until then, separate noise scans fail.", problem)
    site.noise.prune()


def _stop_on_signals(server: "Server") -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: server.stop())
