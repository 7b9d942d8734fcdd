"""``odl-caol simulate``."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import odl_caol
from odl_caol.cli.console import check_output
from odl_caol.cli.options import Key, Units

PAPER_IMAGE_WIDTH = 840 * 500 / 1024  # mm


def simulate(
    image: Annotated[Path, Argument(help="A picture or a volume in 1/mm or HU, or DICOM.")],
    output: Annotated[Path, Option("--output", "-o", help="The scan file (.toml).")],
    scanner: Annotated[
        str, Option(help="ge-lightspeed, flat, parallel, or cone for a volume.")
    ] = "ge-lightspeed",
    views: Annotated[int, Option(help="The number of views.")] = 123,
    photons: Annotated[float, Option(help="Counts in air.")] = 1e5,
    electronic_noise: Annotated[float, Option(help="Standard deviation, in counts.")] = 5.0,
    pixel_size: Annotated[
        float | None, Option(help="mm. Default: the file's, or 410 mm in all.")
    ] = None,
    slice_thickness: Annotated[
        float | None,
        Option(help="mm, for a volume. Default: the DICOM series', or the pixel size."),
    ] = None,
    size: Annotated[int | None, Option(help="Columns of the image to reconstruct.")] = None,
    units: Units = "auto",
    key: Key = None,
    seed: Annotated[int, Option(help="Seeds the noise.", min=0)] = 0,
    blur: Annotated[float, Option(help="The detector's, as a standard deviation in cells.")] = 0.0,
    spectrum: Annotated[
        float, Option(help="The attenuation's relative spread over the energies, as in 0.3.")
    ] = 0.0,
    scatter: Annotated[float, Option(help="The share of the photons that is scattered.")] = 0.0,
    jitter: Annotated[
        float, Option(help="Each view's shift, as a standard deviation in cells.")
    ] = 0.0,
    table_feed: Annotated[
        float, Option(help="mm a turn, for a helix of pitch 1 with so many views a turn.")
    ] = 0.0,
    lean_deg: Annotated[float, Option(help="Raises the source, for laminography.")] = 0.0,
    roll_deg: Annotated[float, Option(help="Turns the panel in its plane.")] = 0.0,
    axis_offset: Annotated[float, Option(help="The mm from the central ray to the axis.")] = 0.0,
) -> None:
    """Simulate a noisy scan of an image."""
    from odl_caol.ct.geometry.cone import cone_for
    from odl_caol.ct.simulation.scanners import path_for
    from odl_caol.ct.simulation.scans import image_options
    from odl_caol.io.scans.saving import array_file

    flaws = odl_caol.ScannerFlaws(blur=blur, spectrum=spectrum, scatter=scatter, jitter=jitter)
    check_output(output, [image], (".toml",))
    for role in ("counts", "vectors"):
        check_output(array_file(output, role), [image])
    if image.is_dir() and image.suffix != ".zarr":
        picture = max(odl_caol.load_volumes(image, key), key=lambda one: len(one.pixels))
    else:
        picture = odl_caol.read_picture(image, key)
    pixels = picture.attenuation(units)
    if pixel_size is None:
        pixel_size = picture.pixel_size or PAPER_IMAGE_WIDTH / max(pixels.shape[-2:])
    if pixels.ndim == 2 and (scanner == "cone" or slice_thickness is not None):
        raise ValueError(f"{image} is one slice, but a cone and --slice-thickness need a volume")
    if slice_thickness is None and pixels.ndim == 3:
        slice_thickness = picture.slice_spacing or pixel_size
    path = {"table_feed": table_feed, "lean_deg": lean_deg}
    path |= {"roll_deg": roll_deg, "axis_offset": axis_offset}
    volume = pixels.shape, pixel_size, slice_thickness or pixel_size
    geometry: Any
    if any(path.values()):
        geometry = path_for(*volume, views, scanner, path)
    elif scanner == "cone":
        geometry = cone_for(*volume, views)
    else:
        geometry = odl_caol.scanner_geometry(scanner, views)
    noise: dict[str, Any] = {"photons": photons, "electronic_noise": electronic_noise}
    counts = odl_caol.simulate_counts(
        pixels, pixel_size, geometry, photons, electronic_noise, seed, size, slice_thickness, flaws
    )
    options = image_options(pixels.shape, pixel_size, geometry, size, slice_thickness)
    odl_caol.save_counts(output, counts, geometry, **noise | options)
    (rows, columns), coarse = options["image_shape"], options["pixel_size"]
    typer.echo(f"read {image}: pixels of {pixel_size:.4g} mm, up to {pixels.max():.4g} /mm")
    typer.echo(
        f"wrote {output}: {geometry.views} views, for {rows} x {columns} pixels of {coarse:.4g} mm"
    )
