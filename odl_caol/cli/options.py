"""The options that several commands share, and their values for the library."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import odl_caol

ScanFile = Annotated[Path, Argument(help="The scan file (.toml).", metavar="SCAN")]
Method = Annotated[
    str,
    Option(help="caol (learned filters), ep (edge-preserving) or fbp (filtered back projection)."),
]
Filters = Annotated[
    str | None, Option(help="A file from 'learn', or a shipped bank's name. Default: the preset's.")
]
Preset = Annotated[
    str, Option(help="fast, balanced or best, by rising effort; or paper, the published method.")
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
Skip = Annotated[
    list[str] | None,
    Option(
        metavar="KIND",
        help="Turns off one of weights, rings, outliers, air, motion, alignment, flat, metal, lag "
        "and checks; may repeat.",
    ),
]
Backend = Annotated[
    str, Option(help="The projector: auto, native (CPU), astra_cuda (GPU) or astra_cpu.")
]
Device = Annotated[
    str, Option(help="Where all the work is done: auto, cpu, cuda, or a GPU's index as in cuda:1.")
]
Units = Annotated[str, Option(help="1/mm, hu, or auto to tell them apart by the values.")]
Key = Annotated[str | None, Option(help="The array to take from .mat, .npz or HDF5.")]
Overrides = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Replaces a key of the scan file, as in image.size=512; may repeat.",
    ),
]


def slices_of(text: str | None) -> slice | int | None:
    """Return the slices that the ``text`` of --slices names."""
    if text is None:
        return None
    if not re.fullmatch(r"-?\d+|(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", text.replace(" ", "")):
        raise ValueError(
            f"--slices must be a row as in 100, or a range as in 100:110, got {text!r}"
        )
    parts = [int(part) if part.strip() else None for part in text.split(":")]
    return parts[0] if len(parts) == 1 else slice(*parts)


def corrections_of(is_on: bool, skipped: Sequence[str] | None) -> "bool | odl_caol.Corrections":
    """Return the library's option for --corrections and --skip."""
    if not skipped:
        return is_on
    kinds = ",".join(skipped).lower().replace(",", " ").split()
    return odl_caol.Corrections.of(is_on).without(*kinds)


def range_of(text: str | None) -> tuple[float, float] | None:
    """Return the two ends in the ``text`` of --range."""
    if text is None:
        return None
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"--range must be a low and a higher number, as in -1:2.5, got {text!r}")
    return low, high


def opened(
    scan_file: Path, slices: str | None, binning: int, overrides: Sequence[str] | None = None
) -> "odl_caol.LazyScan":
    """Return the scan of a ``scan_file`` under --slices, --bin and --set."""
    from odl_caol.io.scans.overrides import Override, open_with
    from odl_caol.storage.files import named

    wanted = slices_of(slices)
    if not overrides:
        return odl_caol.open_scan(scan_file, slices=wanted, binning=binning)
    scan = open_with(scan_file, list(map(Override.of, overrides)))
    with named(scan_file):
        return scan.select(wanted, binning)


def placement(backend: str, device: str) -> dict[str, Any]:
    """Return the library's options. Its own ``"cpu"`` is PyTorch's, which is slower than NumPy."""
    if (device := device.strip().lower()) == "cpu":
        return {"backend": "native" if backend == "auto" else backend, "device": None}
    return {"backend": backend, "device": device}
