"""``odl-caol simulate``, ``reconstruct``, ``strengths`` and ``compare``."""

import re
import shlex
import sys
from contextlib import ExitStack
from functools import cache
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
    resumable,
)
from odl_caol.feedback.progress import progress_bar

PAPER_IMAGE_WIDTH = 840 * 500 / 1024  # mm
LONG_RUN = 30  # seconds
DEFAULT_STRENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0)

ScanFile = Annotated[Path, Argument(help="The scan file (.toml).", metavar="SCAN")]
Method = Annotated[
    str,
    Option(help="caol (learned filters), ep (edge-preserving) or fbp (filtered back projection)."),
]
Filters = Annotated[
    str | None, Option(help="A file from 'learn', or a shipped bank's name. Default: the preset's.")
]
Preset = Annotated[
    str, Option(help="fast, balanced or best, by time and quality; or paper, the published method.")
]
ViewStep = Annotated[int, Option(help="Use every so many views.")]
Slices = Annotated[
    str | None, Option(help="The slices to make, from 0: one as 100, or a range as 100:110.")
]
Binning = Annotated[int, Option("--bin", help="Join so many cells, and rows, into one.", min=1)]
CorrectionsFlag = Annotated[
    bool,
    Option(help="Correct rings, outliers, the air level and the weights, and check the result."),
]
Backend = Annotated[
    str, Option(help="The projector: auto, native (CPU), astra_cuda (GPU) or astra_cpu.")
]
Device = Annotated[
    str, Option(help="Where all the work is done: auto, cpu, cuda, or a GPU's index as in cuda:1.")
]
Units = Annotated[str, Option(help="1/mm, hu, or auto to tell them apart by the values.")]
Key = Annotated[str | None, Option(help="The array to take from .mat, .npz or HDF5.")]


def _open(scan_file: Path, slices: str | None, binning: int) -> "odl_caol.LazyScan":
    wanted: slice | int | None = None
    if slices is not None:
        if not re.fullmatch(r"-?\d+|(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", slices.replace(" ", "")):
            raise ValueError(
                f"--slices must be a row as in 100, or a range as in 100:110, got {slices!r}"
            )
        parts = [int(part) if part.strip() else None for part in slices.split(":")]
        wanted = parts[0] if len(parts) == 1 else slice(*parts)
    return odl_caol.open_scan(scan_file, slices=wanted, binning=binning)


def _place(backend: str, device: str) -> dict[str, Any]:
    """Return the library's options. Its own ``"cpu"`` is PyTorch's, which is slower than NumPy."""
    if (device := device.strip().lower()) == "cpu":
        return {"backend": "native" if backend == "auto" else backend, "device": None}
    return {"backend": backend, "device": device}


def _strength(text: str) -> float | str:
    try:
        return "auto" if text.strip().lower() == "auto" else float(text)
    except ValueError:
        raise ValueError(f"--strength must be a number or auto, got {text!r}") from None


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


def reconstruct(
    scan_file: ScanFile,
    outputs: Annotated[
        list[Path],
        Option(
            "--output",
            "-o",
            help=".npy, .tif, .h5, .mat, .[ome.]zarr, .mrc, .nii, .dcm, .png or .html; may repeat.",
        ),
    ],
    method: Method = "caol",
    filters: Filters = None,
    preset: Preset = "balanced",
    strength: Annotated[
        str, Option(help="Above 1 is smoother, below 1 sharper; auto tries several on the scan.")
    ] = "1",
    held_out: Annotated[
        bool,
        Option(
            "--held-out",
            help="Also print the misfit of left-out views, and with --view-step the error.",
        ),
    ] = False,
    slices: Slices = None,
    binning: Binning = 1,
    view_step: ViewStep = 1,
    backend: Backend = "auto",
    device: Device = "auto",
    iterations: Annotated[int | None, Option(help="Steps on all views, not the preset's.")] = None,
    momentum: Annotated[
        bool, Option(help="--no-momentum runs the published method's slow, plain iteration.")
    ] = True,
    corrections: CorrectionsFlag = True,
    scheduler: Scheduler = None,
    cutoff: Annotated[
        float | None,
        Option(help="Where FBP's window ends, over the detector's Nyquist. Default: by the data."),
    ] = None,
    window: Annotated[
        str | None, Option(help="FBP's window: hann (the default), ramp or shepp-logan.")
    ] = None,
    noise_filter: Annotated[
        bool | None,
        Option(help="Allow for noise that neighbouring cells share. Default: the preset's."),
    ] = None,
    plan: Annotated[
        bool, Option("--plan", help="Print the slabs, the memory, the disk and the time, and stop.")
    ] = False,
) -> None:
    """Reconstruct a scan. An interrupted stack continues when you repeat the command."""
    scan = _open(scan_file, slices, binning)
    for output in filter(Path.is_file, outputs if filters else []):
        check_output(output, [Path(str(filters))])
    options: dict[str, Any] = {"preset": preset, "view_step": view_step, **_place(backend, device)}
    options |= {"iterations": iterations, "momentum": momentum, "corrections": corrections}
    options["filters"] = odl_caol.load_filters(filters) if filters else None
    options["strength"] = _strength(strength)
    options |= {"cutoff": cutoff, "window": window, "noise_filter": noise_filter}
    if plan:
        with dask_scheduler(scheduler) as workers:
            planned = odl_caol.plan_reconstruction(
                scan, method, out=outputs, scheduler=workers, **options
            )
        return typer.echo(f"plan: {planned}")
    announce = cache(lambda: typer.echo(f"read {scan.describe(view_step)}"))
    processes = None
    if scheduler == "processes":
        from odl_caol.ct.run.placement import gpus_for
        from odl_caol.storage.locks import locked

        with locked(*map(odl_caol.image_output, outputs)):  # before a cluster takes its time
            processes = gpus_for(options["backend"], options["device"])
    with (
        resumable(checkpoint_of(outputs[0])),
        dask_scheduler(scheduler, processes) as workers,
        ExitStack() as bar,
    ):
        planned = odl_caol.plan_reconstruction(
            scan, method, out=outputs, scheduler=workers, **options
        )
        if planned.seconds > LONG_RUN:
            typer.echo(f"plan: {planned}")
        show = bar.enter_context(progress_bar("reconstructing"))

        def progress(share: float) -> None:
            if scan.slice_count > 1:  # a long run says early what it is working on
                announce()
            show(share)

        command = shlex.join(["odl-caol", *sys.argv[1:]])
        result = odl_caol.reconstruct(
            scan,
            method,
            out=outputs,
            scheduler=workers,
            progress=progress,
            command=command,
            **options,
        )
    announce()
    for output in outputs:
        series = output.suffix.lower() == ".dcm" and scan.volume_slices > 1
        first = output.with_stem(f"{output.stem}_0000")
        typer.echo(
            f"wrote {first} and {scan.volume_slices - 1} more" if series else f"wrote {output}"
        )
    typer.echo(
        f"{' x '.join(map(str, result.image.shape))} pixels of {result.pixel_size:.4g} mm; "
        f"detector offset {round(scan.header.file_offset, 3) + 0:g} cells"
        + ("; made on a GPU" if "cuda" in f"{result.settings['backend']}" else "")
    )
    _tell_held_out(scan, method, options, result.settings, held_out)


def _tell_held_out(
    scan: Any, method: str, options: dict[str, Any], used: dict[str, Any], is_asked: bool
) -> None:
    from odl_caol.reconstruction import HeldOut

    strength, misfit = used["strength"], used.get("held_out_misfit")
    figures = cache(lambda: HeldOut(scan, method, **options | {"strength": strength}))
    if is_asked and not misfit:
        with progress_bar("predicting views that are left out"):
            misfit = figures().misfit()
    if misfit:
        typer.echo(
            f"at strength {strength:g}, views that are left out are missed by "
            f"{misfit:.3f} times their noise"
        )
    if is_asked and options["view_step"] > 1:
        try:
            with progress_bar("predicting the unused views"):
                error = figures().error()
        except ValueError as reason:  # the image is written, so this is no failure
            typer.echo(str(reason))
        else:
            typer.echo(f"by the unused views, the error within the object is {error:.2%}")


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
) -> None:
    """Show a scan, or a stack's middle slice, at several strengths side by side."""
    import numpy as np

    scan = _open(scan_file, slices, binning)
    check_output(output, [*scan.inputs, *([Path(filters)] if filters else [])], (".png", ".pdf"))
    if method == "fbp":
        raise ValueError("the method 'fbp' has no strength")
    one, chosen = scan.middle_slice(), values or DEFAULT_STRENGTHS
    options: dict[str, Any] = {"preset": preset, "view_step": view_step, **_place(backend, device)}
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
    """Print the RMSE, relative error, SSIM and PSNR within a centred circle.

    The options --units and --key describe the reference.
    """
    truth = odl_caol.read_picture(reference, key).attenuation(units) * scale
    picture = odl_caol.read_picture(image).attenuation()
    result = odl_caol.compare(picture, truth.T if transpose else truth, radius)
    typer.echo(f"RMSE {result.rmse_hu:.2f} HU")
    typer.echo(f"relative error {result.relative_error:.4f}")
    typer.echo(f"SSIM {result.ssim:.4f}")
    typer.echo(f"PSNR {result.psnr:.2f} dB")
    typer.echo(f"over {result.pixels} pixels")
