"""What all scans of one process share: the site's limits, storage and presets."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gadgets.scan.journal import Journal
from pipelines.configuration import Pipeline, load_pipeline
from pipelines.online.bounds import Budget
from pipelines.online.noise_store import NoiseStore
from pipelines.online.spool import SpoolHealth

if TYPE_CHECKING:
    from pipelines.cluster import Cluster

_LARGEST_QUEUE = 256 << 20


class Monitor:
    """Told what happens. This one does nothing, so that a process without metrics need not import them."""

    def readout_received(self) -> None: ...

    def image_sent(self, latency: float) -> None: ...

    def image_degraded(self, reason: str) -> None: ...

    def scan_ended(self, outcome: str, journal: Journal) -> None: ...

    def failed(self, kind: str) -> None: ...


@dataclass(frozen=True)
class Site:
    """The set-up of a server, or of a process that Gadgetron started.

    Attributes:
        memory: The budget that scans reserve their predicted peak from.
        default: The preset or TOML file that the config name "default" selects.
        overrides: Settings that go on top of every preset, and below a peer's own.
        save_raw: The folder for spools, if any.
        timeout: Seconds for which a message may stall, and a peer may take to open a scan or to stop after a failure.
        idle_timeout: Seconds for which a scan may pause between messages, or its chain show no progress.
        cluster: Where solves run, if not in this process.
        sequence_dir: The folder of Pulseq files, if any.
    """

    noise: NoiseStore
    memory: Budget
    default: str = "default"
    overrides: Mapping[str, Any] = field(default_factory=dict)
    save_raw: Path | None = None
    max_connections: int = 16
    timeout: float = 30.0
    idle_timeout: float = 600.0
    cluster: "Cluster | None" = None
    monitor: Monitor = field(default_factory=Monitor)
    sequence_dir: Path | None = None
    spool_health: SpoolHealth = field(default_factory=SpoolHealth)

    @property
    def storage_fault(self) -> str:
        """Why the raw data of the next scan could not be saved, or nothing."""
        return self.spool_health.fault(self.save_raw) if self.save_raw else ""

    @property
    def queue_bytes(self) -> int:
        """The size of each of a connection's two queues. All of them together take a quarter of the memory at most."""
        return min(_LARGEST_QUEUE, self.memory.limit // (8 * self.max_connections))

    @property
    def message_bytes(self) -> int:
        """The largest message: ReconData is copied once as it is unpacked."""
        return self.memory.limit // 2

    @cached_property
    def peer(self) -> str:
        """The dialect that the site's own settings impose, or "auto"."""
        return self.pipeline().settings.peer

    def pipeline(self, name: str = "default") -> Pipeline:
        """The pipeline that a peer gets by `name`."""
        if name.strip().lower().removesuffix(".xml") in ("", "default"):
            return load_pipeline(self.default, self.overrides)
        return load_pipeline(name, trusted=False).override(self.overrides, trusted=True)
