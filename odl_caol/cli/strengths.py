"""``odl-caol strengths``."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import odl_caol
from odl_caol.cli.console import check_output
from odl_caol.cli.options import (
    Backend,
    Binning,
    CorrectionsFlag,
    Device,
    Filters,
    Method,
    Overrides,
    Preset,
    ScanFile,
    Slices,
    ViewStep,
    opened,
    placement,
)
from odl_caol.feedback.progress import progress_bar

DEFAULT_STRENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0)


def strengths(
    scan_file: ScanFile,
    output: Annotated[Path, Option("--output", "-o", help="The picture (.png or .pdf).")],
    values: Annotated[
        list[float] | None, Option("--strength", help="May repeat. Default: 0.25 to 4.")
    ] = None,
    method: Method = "caol",
    filters: Filters = None,
    preset: Preset = "balanced",
    slices: Slices = None,
    binning: Binning = 1,
    view_step: ViewStep = 1,
    backend: Backend = "auto",
    device: Device = "auto",
    corrections: CorrectionsFlag = True,
    overrides: Overrides = None,
) -> None:
    """Show a scan, or a stack's middle slice, at several strengths side by side."""
    import numpy as np

    scan = opened(scan_file, slices, binning, overrides)
    check_output(output, [*scan.inputs, *([Path(filters)] if filters else [])], (".png", ".pdf"))
    if method == "fbp":
        raise ValueError("the method 'fbp' has no strength")
    one, chosen = scan.middle_slice(), values or DEFAULT_STRENGTHS
    options: dict[str, Any] = {
        "preset": preset,
        "view_step": view_step,
        **placement(backend, device),
    }
    options["corrections"] = corrections
    options["filters"] = odl_caol.load_filters(filters) if filters else None
    images = {}
    with progress_bar("reconstructing") as show:
        for done, strength in enumerate(chosen, 1):
            result = odl_caol.reconstruct(one, method, strength=strength, **options)
            images[f"strength {strength:g}"] = image = result.image.reshape(one.image_shape)
            show(done / len(chosen))
    top = float(np.quantile(image, 0.999))
    level = float(np.median(image[image >= 0.3 * top]))
    middle = tuple(slice(size // 4, size - size // 4) for size in image.shape)
    details = {f"{title}, centre": picture[middle] for title, picture in images.items()}
    rows = [(images, (0.0, top), "1/mm"), (details, (0.8 * level, 1.2 * level), "1/mm")]
    odl_caol.save_figure(output, odl_caol.plot_panels(rows))
    typer.echo(f"wrote {output}")
