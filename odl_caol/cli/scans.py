"""``odl-caol simulate``, ``reconstruct``, ``strengths`` and ``compare``."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import odl_caol
from odl_caol.cli.console import (
    Scheduler,
    check_output,
    checkpoint_of,
    dask_scheduler,
    progress_bar,
)

PAPER_IMAGE_WIDTH = 840 * 500 / 1024  # mm
DEFAULT_STRENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0)

ScanFile = Annotated[Path, Argument(help="The scan file (.toml).", metavar="SCAN")]
Method = Annotated[str, Option(help="caol, ep or fbp.")]
Filters = Annotated[str | None, Option(help="phantom, small, clinical, natural, task, or a file.")]
Preset = Annotated[str, Option(help="fast, balanced or best.")]
ViewStep = Annotated[int, Option(help="Use every so many views.")]
Backend = Annotated[str, Option(help="auto, astra_cuda, astra_cpu or native.")]
Units = Annotated[str, Option(help="1/mm, hu, or auto to tell them apart by the values.")]
Key = Annotated[str | None, Option(help="The array to take from .mat, .npz or HDF5.")]


def simulate(
    image: Annotated[Path, Argument(help="A picture in 1/mm or HU, or a DICOM slice.")],
    output: Annotated[Path, Option("--output", "-o", help="The scan file (.toml).")],
    scanner: Annotated[str, Option(help="ge-lightspeed, flat or parallel.")] = "ge-lightspeed",
    views: Annotated[int, Option(help="The number of views.")] = 123,
    photons: Annotated[float, Option(help="Counts in air.")] = 1e5,
    electronic_noise: Annotated[float, Option(help="Standard deviation, in counts.")] = 5.0,
    pixel_size: Annotated[
        float | None, Option(help="mm. Default: the file's, or 410 mm in all.")
    ] = None,
    size: Annotated[int | None, Option(help="Columns of the image to reconstruct.")] = None,
    units: Units = "auto",
    key: Key = None,
    seed: Annotated[int, Option(help="Seeds the noise.", min=0)] = 0,
) -> None:
    """Simulate a noisy scan of an image."""
    check_output(output, [image], (".toml",))
    geometry, picture = odl_caol.scanner_geometry(scanner, views), odl_caol.read_picture(image, key)
    pixels = picture.attenuation(units)
    if pixel_size is None:
        pixel_size = picture.pixel_size or PAPER_IMAGE_WIDTH / max(pixels.shape)
    counts = odl_caol.simulate_counts(
        pixels, pixel_size, geometry, photons, electronic_noise, seed, size
    )
    shape, coarse = odl_caol.reconstruction_grid(pixels.shape, pixel_size, geometry, size)
    odl_caol.save_counts(
        output,
        counts,
        geometry,
        photons=photons,
        electronic_noise=electronic_noise,
        image_shape=shape,
        pixel_size=coarse,
    )
    typer.echo(f"read {image}: pixels of {pixel_size:.4g} mm, up to {pixels.max():.4g} /mm")
    typer.echo(
        f"wrote {output}: {views} views, for {shape[0]} x {shape[1]} pixels of {coarse:.4g} mm"
    )


def reconstruct(
    scan_file: ScanFile,
    outputs: Annotated[
        list[Path],
        Option("--output", "-o", help=".npy, .tif, .mat, .h5, .dcm or .png; may repeat."),
    ],
    method: Method = "caol",
    filters: Filters = None,
    preset: Preset = "balanced",
    strength: Annotated[float, Option(help="Above 1 is smoother, below 1 sharper.")] = 1.0,
    view_step: ViewStep = 1,
    backend: Backend = "auto",
    iterations: Annotated[int | None, Option(help="Steps on all views, not the preset's.")] = None,
    momentum: Annotated[bool, Option(help="Without it, the paper's iteration as printed.")] = True,
    scheduler: Scheduler = None,
) -> None:
    """Reconstruct a scan. An interrupted stack continues when you repeat the command."""
    inputs = [*odl_caol.scan_inputs(scan_file), *([Path(filters)] if filters else [])]
    for output in outputs:
        check_output(odl_caol.image_output(output), inputs)
    scan, checkpoint = odl_caol.load_scan(scan_file), checkpoint_of(outputs[0])
    with dask_scheduler(scheduler) as workers, progress_bar("reconstructing") as show:
        result = odl_caol.reconstruct(
            scan,
            method,
            filters=odl_caol.load_filters(filters) if filters else None,
            preset=preset,
            strength=strength,
            view_step=view_step,
            backend=backend,
            iterations=iterations,
            momentum=momentum,
            scheduler=workers,
            checkpoint=checkpoint if scan.is_stack else None,
            progress=show,
        )
    for output in outputs:
        files = odl_caol.save_reconstruction(output, result)
        typer.echo(f"wrote {files[0]}" + (f" and {len(files) - 2} more" if len(files) > 2 else ""))
    checkpoint.unlink(missing_ok=True)
    typer.echo(
        f"{' x '.join(map(str, result.image.shape))} pixels of {result.pixel_size:.4g} mm; "
        f"detector offset {scan.geometry.detector_offset:g} cells"
    )


def strengths(
    scan_file: ScanFile,
    output: Annotated[Path, Option("--output", "-o", help="The picture (.png or .pdf).")],
    values: Annotated[
        list[float] | None, Option("--strength", help="May repeat. Default: 0.25 to 4.")
    ] = None,
    method: Method = "caol",
    filters: Filters = None,
    preset: Preset = "balanced",
    view_step: ViewStep = 1,
    backend: Backend = "auto",
) -> None:
    """Show a scan, or a stack's middle slice, at several strengths side by side."""
    import numpy as np

    check_output(output, odl_caol.scan_inputs(scan_file), (".png", ".pdf"))
    if method == "fbp":
        raise ValueError("the method 'fbp' has no strength")
    slices, chosen = odl_caol.load_scan(scan_file).slices(), values or DEFAULT_STRENGTHS
    options: dict[str, Any] = {"preset": preset, "view_step": view_step, "backend": backend}
    options["filters"] = odl_caol.load_filters(filters) if filters else None
    images = {}
    with progress_bar("reconstructing") as show:
        for done, strength in enumerate(chosen, 1):
            result = odl_caol.reconstruct(
                slices[len(slices) // 2], method, strength=strength, **options
            )
            images[f"strength {strength:g}"] = result.image
            show(done / len(chosen))
    top = float(np.quantile(result.image, 0.999))
    level = float(np.median(result.image[result.image >= 0.3 * top]))
    middle = tuple(slice(size // 4, size - size // 4) for size in result.image.shape)
    details = {f"{title}, centre": image[middle] for title, image in images.items()}
    rows = [(images, (0.0, top), "1/mm"), (details, (0.8 * level, 1.2 * level), "1/mm")]
    odl_caol.save_figure(output, odl_caol.plot_panels(rows))
    typer.echo(f"wrote {output}")


def compare(
    image: Annotated[Path, Argument(help="The image to judge.")],
    reference: Annotated[Path, Argument(help="The truth; a finer one is averaged down.")],
    radius: Annotated[
        float | None, Option(help="In pixels. Default: half the size less 1.")
    ] = None,
    units: Units = "auto",
    key: Key = None,
    transpose: Annotated[
        bool, Option(help="Transpose the reference, as for MIRT's arrays.")
    ] = False,
    scale: Annotated[float, Option(help="Multiplies the reference, after --units.")] = 1.0,
) -> None:
    """Print the RMSE, relative error and SSIM within a centred circle.

    The options --units and --key describe the reference.
    """
    truth = odl_caol.read_picture(reference, key).attenuation(units) * scale
    picture = odl_caol.read_picture(image).attenuation()
    result = odl_caol.compare(picture, truth.T if transpose else truth, radius)
    typer.echo(f"RMSE {result.rmse_hu:.2f} HU")
    typer.echo(f"relative error {result.relative_error:.4f}")
    typer.echo(f"SSIM {result.ssim:.4f}")
    typer.echo(f"over {result.pixels} pixels")
