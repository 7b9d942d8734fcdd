"""Nikon's ``.xtekct``. Its signs are those of CIL's reader; no Nikon projections were at hand."""

from collections.abc import Iterator
from pathlib import Path

from odl_caol.io.scanners.sections import Entry, Sections, cone_entries

NAME = "a Nikon cone-beam scan"
SIGN = "its sign follows CIL's reader, and is untried on real projections"
UNUSED = ("ObjectOffsetY", "ObjectOffsetZ", "DetectorRoll", "DetectorTilt", "DetectorSlant")
FOUND_AGAIN = ("CentreOfRotationTop", "CentreOfRotationBottom")


def describes_a_scan(path: Path) -> bool:
    """Return whether a file is of this kind."""
    return path.suffix.lower() == ".xtekct"


def _projections(stated: Sections) -> Path:
    folder = stated.path.parent / stated.text("XTekCT.InputFolderName").replace("\\", "/")
    name = stated.text("XTekCT.Name", stated.path.stem) + stated.text("XTekCT.InputSeparator", "_")
    return folder / f"{name}*.tif"


def entries_of(path: Path) -> Iterator[Entry]:
    """Yield what the file says of the projections beside it, the scanner and the volume."""
    stated = Sections.naming(path, _projections)

    def number(key: str, default: float | None = None) -> float:
        return stated.number(f"XTekCT.{key}", default)

    if (units := stated.text("XTekCT.Units", "mm")) != "mm":
        raise ValueError(f"{path}: has its lengths in {units}, and only mm are known")
    keys = "SrcToObject", "SrcToDetector", "DetectorPixelSizeX", "DetectorPixelSizeY"
    near, far, width, height = (stated.length(f"XTekCT.{key}") for key in keys)
    unused = stated.unused(*(f"XTekCT.{key}" for key in UNUSED + FOUND_AGAIN))
    yield from cone_entries(_projections(stated), near, far, (width, height), unused)
    yield "data", "photons", number("WhiteLevel"), None
    curve = [number(f"CoefX{power}", float(power == 1)) for power in range(1, 5)]
    if any(curve[1:]):
        yield "data", "beam_hardening", curve, "from CoefX1 to CoefX4"
    lean, roll, side = (number(key, 0) for key in ("ObjectTilt", "ObjectRoll", "ObjectOffsetX"))
    if lean and (roll or side):  # on such a path, the centre cannot be found
        offset = 0 - number("DetectorOffsetX", 0) / width
        yield "geometry", "detector_offset", offset, f"from DetectorOffsetX; {SIGN}"
    else:
        yield "geometry", "detector_offset", "auto", None
    for key, value, source in [
        ("row_offset", number("DetectorOffsetY", 0) / height, "DetectorOffsetY"),
        ("lean_deg", -lean, "ObjectTilt"),
        ("roll_deg", -roll, "ObjectRoll"),
        ("axis_offset", side, "ObjectOffsetX"),
    ]:
        if value:
            yield "geometry", key, value, f"from {source}; {SIGN}"
    steps = {"start": 0 - number("InitialAngle", 0), "step": -number("AngularStep")}
    yield "geometry", "angles_deg", steps, "negated, as the readers of CIL and TIGRE have it"
    if stated.text("XTekCT.VoxelsX"):
        yield "image", "size", [int(number("VoxelsY")), int(number("VoxelsX"))], None
        yield "image", "pixel_size", number("VoxelSizeX"), None
        yield "image", "slices", int(number("VoxelsZ")), None
        yield "image", "slice_thickness", number("VoxelSizeZ"), None
