"""One file of a batch: what is asked of a worker, and what it answers. Both are small, whatever the scan's size."""

import hashlib
import json
import logging
from dataclasses import dataclass
from pathlib import Path

from gadgets.scan import NoiseScan
from pipelines.batch.ledger import Entry, stamp, stamps
from pipelines.configuration import Pipeline
from pipelines.pulseq.offline import scan_files
from pipelines.text import failure_text, show_compiling
from recon_core import InputError, SolveError, __version__

_SILENCE = logging.NullHandler()


@dataclass(frozen=True)
class Recipe:
    """What all files of a batch share. `protect` names files that no output may replace. The rest is as in `replay`."""

    pipeline: Pipeline
    format: str | None = None
    noise: NoiseScan | None = None
    protect: tuple[Path, ...] = ()
    sequence: str | Path | None = None
    memory_limit: float | None = None

    def sources(self, input: Path) -> list[Path]:
        """The files whose change would change the images of `input`."""
        return scan_files(input, self.sequence)

    def digest(self) -> str:
        """Differs whenever the images might."""
        stages, noise = self.pipeline.stages or (), self.noise
        facts: list[object] = [__version__, self.pipeline.settings.model_dump(mode="json"), stages]
        facts += [noise and (noise.covariance.tobytes().hex(), noise.dwell_time_us, noise.coil_names)]
        sources = (stage.rpartition(":")[0] for stage in stages)
        facts += [Path(source).read_bytes().hex() for source in sources if source.endswith(".py")]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Job:
    """The paths are absolute, since a worker has a working folder of its own."""

    input: Path
    output: Path
    report: Path | None

    def label(self, digest: str) -> str:
        """The recipe as the ledger knows it, with the outputs that were asked for."""
        return " ".join([digest, self.output.name, *([self.report.parent.name] if self.report else [])])


@dataclass(frozen=True)
class Outcome:
    """What became of an input: it has either an `entry` for the ledger or a `failure`."""

    job: Job
    entry: Entry | None = None
    failure: str = ""
    skipped: bool = False
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0


def run_job(job: Job, recipe: Recipe, digest: str) -> Outcome:
    """Runs on a worker, and raises nothing."""
    from pipelines.replay import replay

    logging.getLogger("sparsetron").addHandler(_SILENCE)  # Warnings are shown under the file's name instead.
    show_compiling()
    try:
        if not (job.input.parent.is_dir() and job.output.parent.is_dir()):
            folders = f"{job.input.parent} and {job.output.parent}"
            raise InputError(f"A worker does not see both {folders}. Every worker needs them under these paths.")
        # First, so that a file which is still growing is done again.
        read = list(map(stamp, recipe.sources(job.input)))
        summary = replay(
            job.input,
            job.output,
            recipe.pipeline,
            format=recipe.format,
            noise=recipe.noise,
            report=job.report,
            protect=recipe.protect,
            sequence=recipe.sequence,
            memory_limit=recipe.memory_limit,
        )
    except (InputError, SolveError, OSError, MemoryError) as error:
        return Outcome(job, failure=failure_text(error))
    except Exception as error:
        hint = "Run it alone to see where this comes from."
        return Outcome(job, failure=f"{type(error).__name__}: {failure_text(error).rstrip('.')}. {hint}")
    entry = Entry(job.input.name, job.label(digest), read, stamps(summary.files, job.output.parent))
    return Outcome(job, entry, warnings=tuple(summary.journal.warnings), seconds=summary.seconds)
