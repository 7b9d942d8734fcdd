"""``odl-caol centres``."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import odl_caol
from odl_caol.cli.console import check_output
from odl_caol.cli.options import Binning, Overrides, ScanFile, opened, range_of

REACH = 4  # binned cells on each side, by default
Opener = Callable[[object], "odl_caol.LazyScan"]


def _automatic(open_at: Opener) -> float | None:
    """Return the centre that "auto" takes, or warn that it finds none."""
    try:
        return round(open_at("auto").header.file_offset, 2) + 0.0
    except ValueError as reason:
        warnings.warn(f"no centre is marked: {reason}", stacklevel=2)
        return None


def _slice_at(open_at: Opener, middle: float) -> Callable[[float], "odl_caol.Scan"]:
    """Return what gives the middle slice at any centre. On a circle it is read only once."""
    scan = open_at(middle)
    if scan.outline.geometry.is_free:
        return lambda centre: open_at(centre).middle_slice()
    row = scan.middle_slice()
    zero = row.with_offset(0.0).file_offset
    return lambda centre: row.with_offset((centre - zero) / scan.binning)


def centres(
    scan_file: ScanFile,
    output: Annotated[Path, Option("--output", "-o", help="The picture (.png or .pdf).")],
    offsets: Annotated[
        str | None,
        Option(
            "--range",
            metavar="LOW:HIGH",
            help='Values of detector_offset, in cells. Default: 4 on each side of "auto".',
        ),
    ] = None,
    slices: Annotated[
        str | None, Option(help="The slice to show, from 0. Default: the middle one.")
    ] = None,
    binning: Binning = 1,
    overrides: Overrides = None,
) -> None:
    """Show one slice over a range of centres of rotation, and mark the one that "auto" takes."""
    from odl_caol.centres import centres_figure, centres_to_show

    ends = range_of(offsets)
    open_with = partial(opened, scan_file, slices, binning)
    overrides = overrides or []

    def open_at(centre: object) -> "odl_caol.LazyScan":
        return open_with([*overrides, f"geometry.detector_offset={centre}"])

    scan = open_at(0)
    check_output(output, scan.inputs, (".png", ".pdf"))
    if scan.angle_key == "geometry.vectors":
        raise ValueError(f"{scan_file}: geometry.vectors leaves no centre of rotation to vary")
    chosen = _automatic(open_at)
    low, high = ends or ((chosen or 0) - REACH * binning, (chosen or 0) + REACH * binning)
    for end in (low, high):  # refused in the file's own cells, and before any work
        open_at(end)
    shown = centres_to_show(low, high, chosen)
    figure = centres_figure(_slice_at(open_at, (low + high) / 2), shown, chosen)
    odl_caol.save_figure(output, figure)
    if chosen is not None:
        beyond = "" if chosen in shown else ", which is outside the range"
        typer.echo(f'"auto" takes detector_offset = {chosen:g}{beyond}')
    typer.echo(f"wrote {output}: detector_offset from {low:g} to {high:g}")
