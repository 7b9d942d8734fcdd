"""Bruker SkyScan's ``.log``. It follows published logs; no SkyScan projections were at hand."""

from collections.abc import Iterator
from pathlib import Path

from odl_caol.io.scanners.projections import angle_entries, cone_entries, size_doubt
from odl_caol.io.scanners.sections import ONE, Entry, Sections

NAME = "a Bruker SkyScan cone-beam scan"
# Keys on the source, the exposure and the bookkeeping, and those that the pixel size allows for.
HARMLESS = (
    "directory|^filename|^source|^filter|exposure|averaging|depth|lut$|format|date|time|duration|"
    "binning|pixelsize|pixelvalue|position\\(|^scanningposition|motion|use360|median|"
    "^ffupdating|randommovement|cone-beamangle"
)
NEUTRAL = {
    "(flatfield|geometrical)correction": "on.*",
    "numberof.*(positions|scans)|currentscannumber|camerax/?yratio": ONE,
}


def describes_a_scan(path: Path) -> bool:
    """Return whether a file is of this kind, and not the copy that goes with a reconstruction."""
    if path.suffix.lower() != ".log" or path.stem.lower().endswith("_rec") or not path.is_file():
        return False
    return bool(Sections.read(path).text("Acquisition.Object to Source (mm)"))


def _projections(stated: Sections) -> Path:
    """The digit leaves out the pictures that are no views, such as NAME_arc.tif."""
    prefix = stated.text("Acquisition.Filename Prefix", stated.path.stem)
    return stated.path.parent / f"{prefix}[0-9]*.tif"


def entries_of(path: Path) -> Iterator[Entry]:
    """Yield what the file says of the projections beside it, and of the scanner."""
    stated = Sections.naming(path, _projections)
    keys = "Object to Source (mm)", "Image Pixel Size (um)"
    near, voxel = (stated.length(f"Acquisition.{key}") for key in keys)
    # Without the camera's distance, a panel at the axis gives the same rays.
    far = stated.number("Acquisition.Camera to Source (mm)", near)
    projections = _projections(stated)
    sizes = "Acquisition.Number of Rows", "Acquisition.Number of Columns"
    doubt = size_doubt(projections, stated, sizes)
    pitch = voxel / 1000 * far / near
    yield from cone_entries(projections, near, far, (pitch, pitch), doubt)
    yield "data", "photons", "auto", None
    yield "geometry", "detector_offset", "auto", None
    rows = stated.number("Acquisition.Number of Rows", 0)
    if rows and (shift := stated.number("Acquisition.Optical Axis (line)", rows / 2) - rows / 2):
        doubt = 'from Optical Axis, counted from the top; it may be the negative, or try "auto"'
        yield "geometry", "row_offset", shift, doubt
    way = 1 if stated.text("Acquisition.Rotation Direction", "CC").upper().startswith("CC") else -1
    step = way * stated.number("Acquisition.Rotation Step (deg)")
    doubt = "CC is taken as positive, as tomviz does"
    yield from angle_entries(projections, stated, "Acquisition.Number of Files", 0.0, step, doubt)
    unused = stated.unused(r"acquisition\.|system\.camerax/?yratio", HARMLESS, NEUTRAL)
    yield "geometry", "detector", "cone", unused
