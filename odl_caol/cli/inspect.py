"""``odl-caol inspect``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import odl_caol
from odl_caol.cli.console import check_output


def inspect(
    path: Annotated[Path, Argument(help="A data file, a folder of projections, or a scan file.")],
    outputs: Annotated[
        list[Path] | None,
        Option(
            "--output",
            "-o",
            help="A draft scan file (.toml), or a picture (.png, .pdf); may repeat.",
        ),
    ] = None,
) -> None:
    """Say what a file or folder holds, draft its scan file, and draw a first look at it."""
    drafts = [output for output in outputs or [] if output.suffix.lower() == ".toml"]
    found = odl_caol.inspect_scan(path, drafts[0].parent if drafts else ".")
    for output in outputs or []:
        check_output(
            output, [path, *(found.scan.inputs if found.scan else [])], (".toml", ".png", ".pdf")
        )
    if len(drafts) > (found.draft is not None):
        raise ValueError(
            f"cannot write {drafts[-1]}: one scan file is drafted, for data that has none"
        )
    for output in drafts:  # first, since it may be refused
        found.save_draft(output)
    typer.echo("\n".join(found.contents))
    typer.echo(
        found.scan.describe() if found.scan else f"the draft does not open yet: {found.problem}"
    )
    if found.scan is not None:
        try:
            lines = found.summary()
        except (ValueError, MemoryError) as error:
            lines = [str(error)]
        typer.echo("\n".join(f"middle slice: {line}" for line in lines))
    if found.draft is not None and not drafts:
        typer.echo(f"\n{found.draft}")
    for output in drafts:
        typer.echo(f"wrote {output}: check the lines marked UNKNOWN")
    for output in (output for output in outputs or [] if output not in drafts):
        odl_caol.save_figure(output, found.figure())
        typer.echo(f"wrote {output}")
