"""Waygate Phoenix's ``.pca``. It follows published files; no Phoenix projections were at hand."""

from collections.abc import Iterator
from pathlib import Path

from odl_caol.io.scanners.projections import angle_entries, cone_entries, size_doubt
from odl_caol.io.scanners.sections import ONE, Entry, Sections

NAME = "a Waygate Phoenix cone-beam scan"
BEARING = r"(geometry|ct|image)\.|.*\.active$|vsensor\.numtiles"
# Keys on the scan's progress and the air's window, and those that the voxel size allows for.
HARMLESS = (
    "magnification|^old_|time|^startimg|^nrimg|^skip|^update|^refdrive|^freerayfactor|^wnd_|"
    "^level|^bitpp|^(top|left|bottom|right)$"
)
NEUTRAL = {"numtiles": f"{ONE}|0"}


def describes_a_scan(path: Path) -> bool:
    """Return whether a file is of this kind."""
    return path.suffix.lower() == ".pca"


def entries_of(path: Path) -> Iterator[Entry]:
    """Yield what the file says of the projections beside it, and of the scanner."""
    stated = Sections.read(path)
    keys = "FOD", "FDD", "VoxelSizeX", "VoxelSizeY"
    near, far, width, height = (stated.length(f"Geometry.{key}") for key in keys)
    # The voxels' size allows for the detector's binning, and its own pixel size does not.
    pitches = width * far / near, height * far / near
    projections = path.parent / f"{path.stem}[0-9]*.tif"
    doubt = size_doubt(projections, stated, ("Image.DimY", "Image.DimX"))
    yield from cone_entries(projections, near, far, pitches, doubt)
    yield "data", "photons", stated.number("Image.FreeRay", 0) or "auto", None
    yield "geometry", "detector_offset", "auto", None
    middle = (stated.number("Image.DimY", 0) - 1) / 2
    if middle > 0 and (shift := stated.number("Geometry.cy", middle) - middle):
        doubt = 'from cy, counted from the top; it may be the negative, or try "auto"'
        yield "geometry", "row_offset", shift, doubt
    step = stated.number("CT.RotationSector") / stated.length("CT.NumberImages")
    doubt = "taken as positive, as tomviz does"
    yield from angle_entries(projections, stated, "CT.NumberImages", 0.0, step, doubt)
    yield "geometry", "detector", "cone", stated.unused(BEARING, HARMLESS, NEUTRAL)
