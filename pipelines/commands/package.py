"""`sparsetron package`."""

from pathlib import Path
from typing import Annotated

import typer

from pipelines.commands.options import MethodOption, PipelineOption, SetOption, chosen_pipeline
from pipelines.commands.terminal import show_rows
from recon_core.errors import unknown_name


def package(
    kind: Annotated[str, typer.Argument(metavar="openrecon|fire", help="How the Siemens scanner will load it.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    pipeline: PipelineOption = "default",
    method: MethodOption = None,
    assignments: SetOption = None,
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="What the scanner calls it.")] = "Sparsetron",
    vendor: Annotated[str, typer.Option(metavar="NAME", help="Who built it, such as your site.")] = "Sparsetron",
    memory_limit: Annotated[
        str, typer.Option(metavar="SIZE", help="The memory that it asks of the scanner and keeps within.")
    ] = "16GB",
    cores: Annotated[
        int, typer.Option(metavar="COUNT", min=1, max=1024, help="The cores that OpenRecon must have.")
    ] = 4,
) -> None:
    """Write all that is needed to build an application for a Siemens scanner. Settings become its defaults."""
    from pipelines.online.options import read_options
    from pipelines.packaging.application import KINDS, Application, for_scanner
    from pipelines.packaging.context import write_context

    if (kind := kind.lower()) not in KINDS:
        raise unknown_name("kind of application", kind, KINDS)
    memory = read_options(memory_limit=memory_limit).usable_memory()
    chosen = for_scanner(kind, chosen_pipeline(pipeline, method, assignments))
    application = Application(kind, name, vendor, memory, cores, chosen)
    write_context(application, output)
    show_rows(
        [
            ("Settings", application.settings_text()),
            ("Wrote", str(output)),
            ("Next", f"python3 {output / 'build.py'} makes {application.stem}.zip, with Docker, Podman or Buildah"),
        ]
    )
