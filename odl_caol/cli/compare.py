"""``odl-caol compare``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import odl_caol
from odl_caol.cli.options import Key, Units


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
