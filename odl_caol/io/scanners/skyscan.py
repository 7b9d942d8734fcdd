"""Bruker SkyScan's ``.log``. It follows published logs; no SkyScan projections were at hand."""

from collections.abc import Iterator
from pathlib import Path

from odl_caol.io.scanners.sections import Entry, Sections, cone_entries

NAME = "a Bruker SkyScan cone-beam scan"
UNUSED = (
    "Image Rotation",
    "Scanning Trajectory",
    "Table Feed (micron)",
    "Spiral scan pitch",
    "Camera Offset",
    "Number of connected scans",
)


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
    unused = stated.unused(*(f"Acquisition.{key}" for key in UNUSED))
    pitch = voxel / 1000 * far / near
    yield from cone_entries(_projections(stated), near, far, (pitch, pitch), unused)
    yield "data", "photons", "auto", None
    yield "geometry", "detector_offset", "auto", None
    rows = stated.number("Acquisition.Number of Rows", 0)
    if rows and (shift := stated.number("Acquisition.Optical Axis (line)", rows / 2) - rows / 2):
        doubt = 'from Optical Axis, counted from the top; it may be the negative, or try "auto"'
        yield "geometry", "row_offset", shift, doubt
    way = 1 if stated.text("Acquisition.Rotation Direction", "CC").upper().startswith("CC") else -1
    steps = {"start": 0.0, "step": way * stated.number("Acquisition.Rotation Step (deg)")}
    yield "geometry", "angles_deg", steps, "CC is taken as positive, as tomviz does"
