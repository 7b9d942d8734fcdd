"""``odl-caol calibrate``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import odl_caol
from odl_caol.cli.console import check_output
from odl_caol.cli.options import (
    Binning,
    Overrides,
    ScanFile,
    Skip,
    Slices,
    ViewStep,
    corrections_of,
    opened,
)
from odl_caol.feedback.progress import progress_bar


def calibrate(
    scan_file: ScanFile,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .json file, for reconstruct --calibration."),
    ] = None,
    slices: Slices = None,
    binning: Binning = 1,
    view_step: ViewStep = 1,
    skip: Skip = None,
    overrides: Overrides = None,
) -> None:
    """Find the scanner's faults, and print each trial with its evidence."""
    wanted, scan = corrections_of(True, skip), opened(scan_file, slices, binning, overrides)
    if output:
        check_output(output, scan.inputs, (".json",))
    with progress_bar("calibrating"):
        calibration = odl_caol.calibrate(scan, view_step=view_step, corrections=wanted)
    typer.echo(str(calibration))
    if output:
        calibration.save(output)
        typer.echo(f"wrote {output}")
