"""`sparsetron recon`: replays a file or a folder."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pipelines.commands.options import FormatOption, MethodOption, PipelineOption, SetOption, chosen_pipeline
from pipelines.commands.terminal import journal_rows, journal_unlogged, progress_bar, show_rows
from pipelines.text import counted

if TYPE_CHECKING:
    from pipelines.replay import Summary


def recon(
    input: Annotated[str, typer.Argument(metavar="INPUT", help="A raw file, a folder of them, or - for a pipe.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUTPUT", help="The file or folder to write.")],
    pipeline: PipelineOption = "default",
    method: MethodOption = None,
    assignments: SetOption = None,
    format: FormatOption = None,
    noise: Annotated[Path | None, typer.Option(metavar="FILE", help="A separate noise scan to whiten with.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write an HTML report.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Solve on this Dask cluster.")] = None,
) -> None:
    """Reconstruct a raw file, or a folder of them.

    INPUT is ISMRMRD HDF5, an MRD stream, fastMRI-style HDF5, BART's .cfl or .npy. OUTPUT is ISMRMRD HDF5 unless it
    ends in .nii, .nii.gz, .png, .npy or .cfl. With --format dicom it is a folder.
    """
    from pipelines.replay import read_noise, replay

    chosen = chosen_pipeline(pipeline, method, assignments)
    noise_scan = None if noise is None else read_noise(noise)
    with ExitStack() as stack:
        stack.enter_context(journal_unlogged())
        progress = stack.enter_context(progress_bar(Path(input).name))
        protect = tuple(Path(name) for name in (noise, pipeline) if name is not None and Path(name).is_file())
        summary = replay(
            input, output, chosen, format=format, noise=noise_scan, report=report, progress=progress, protect=protect
        )
    show_rows([("Read", f"{'standard input' if input == '-' else input} ({summary.format})"), *summary_rows(summary)])


def summary_rows(summary: "Summary") -> list[tuple[str, str]]:
    """What was found, repaired and chosen, and what came of it."""
    series = [f"{count} {name}, {_size(shape)}" for name, (count, shape) in summary.series.items()]
    files = ", ".join(map(str, summary.files))
    return [
        *journal_rows(summary.journal),
        ("Images", "; ".join(series)),
        ("Wrote", f"{files} in {summary.seconds:.1f} s"),
    ]


def _size(shape: tuple[int, ...]) -> str:
    channels, z, y, x = shape
    size = f"{x} x {y}" if z == 1 else f"{x} x {y} x {z}"
    return size if channels == 1 else f"{size}, {counted(channels, 'channel')}"
