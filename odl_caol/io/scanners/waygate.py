"""Waygate Phoenix's ``.pca``. It follows published files; no Phoenix projections were at hand."""

from collections.abc import Iterator
from pathlib import Path

from odl_caol.io.scanners.sections import Entry, Sections, cone_entries

NAME = "a Waygate Phoenix cone-beam scan"
UNUSED = ("Geometry.DetectorRot", "Geometry.Tilt", "Geometry.CalibValue")


def describes_a_scan(path: Path) -> bool:
    """Return whether a file is of this kind."""
    return path.suffix.lower() == ".pca"


def entries_of(path: Path) -> Iterator[Entry]:
    """Yield what the file says of the projections beside it, and of the scanner."""
    stated = Sections.read(path)
    keys = "FOD", "FDD", "VoxelSizeX", "VoxelSizeY"
    near, far, width, height = (stated.length(f"Geometry.{key}") for key in keys)
    # The voxels' size allows for the detector's binning, and its own pixel size does not.
    pitches, unused = (width * far / near, height * far / near), stated.unused(*UNUSED)
    yield from cone_entries(path.parent / f"{path.stem}[0-9]*.tif", near, far, pitches, unused)
    yield "data", "photons", stated.number("Image.FreeRay", 0) or "auto", None
    yield "geometry", "detector_offset", "auto", None
    middle = (stated.number("Image.DimY", 0) - 1) / 2
    if middle > 0 and (shift := stated.number("Geometry.cy", middle) - middle):
        doubt = 'from cy, counted from the top; it may be the negative, or try "auto"'
        yield "geometry", "row_offset", shift, doubt
    step = stated.number("CT.RotationSector") / stated.length("CT.NumberImages")
    doubt = "taken as positive, as tomviz does"
    yield "geometry", "angles_deg", {"start": 0.0, "step": step}, doubt
