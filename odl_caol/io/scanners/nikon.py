"""Nikon's ``.xtekct``. Its signs are those of CIL's reader; no Nikon projections were at hand."""

import math
from collections.abc import Iterator
from pathlib import Path

from odl_caol.io.scanners.projections import angle_entries, cone_entries, size_doubt
from odl_caol.io.scanners.sections import ONE, Entry, Sections

NAME = "a Nikon cone-beam scan"
SIGN = "its sign follows CIL's reader, and is untried on real projections"
# Keys on the filter and the output of Nikon's own reconstruction, and on its bookkeeping.
HARMLESS = (
    "^output|^filter|cutoff|exponent|interpolation|scaling|conversion|percentile|maskradius|"
    "^regionpixels|^automatic|^inputdigits|^inputname|^operator|^version|^order"
)
NEUTRAL = {"normalisation|medianfilterkernelsize": f"{ONE}|0"}
REGION = ("OffsetX", "OffsetY", "OffsetZ")


def describes_a_scan(path: Path) -> bool:
    """Return whether a file is of this kind."""
    return path.suffix.lower() == ".xtekct"


def _projections(stated: Sections) -> Path:
    folder = stated.path.parent / stated.text("XTekCT.InputFolderName").replace("\\", "/")
    name = stated.text("XTekCT.Name", stated.path.stem) + stated.text("XTekCT.InputSeparator", "_")
    return folder / f"{name}*.tif"


def _image_entries(stated: Sections) -> Iterator[Entry]:
    if not stated.text("XTekCT.VoxelsX"):
        return
    rows, columns, slices = (int(stated.length(f"XTekCT.Voxels{axis}")) for axis in "YXZ")
    width = stated.length("XTekCT.VoxelSizeX")
    doubts = []
    if not math.isclose(depth := stated.number("XTekCT.VoxelSizeY", width), width, rel_tol=1e-6):
        doubts.append(f"pixels are square, so VoxelSizeY = {depth:g} is not used")
    offsets = [f"{key} = {at:g}" for key in REGION if (at := stated.number(f"XTekCT.{key}", 0))]
    if offsets:  # a box of that size around the axis might miss what was wanted
        doubts.append(
            f"the whole field is taken in place of the region of {rows} x {columns} x {slices} at "
            f"{', '.join(offsets)}, whose signs are unknown; set center, size and slices for it"
        )
    else:
        yield "image", "size", [rows, columns], None
        yield "image", "slices", slices, None
    yield "image", "pixel_size", width, "; ".join(doubts)
    yield "image", "slice_thickness", stated.length("XTekCT.VoxelSizeZ"), None


def entries_of(path: Path) -> Iterator[Entry]:
    """Yield what the file says of the projections beside it, the scanner and the volume."""
    stated = Sections.naming(path, _projections)
    projections = _projections(stated)

    def number(key: str, default: float | None = None) -> float:
        return stated.number(f"XTekCT.{key}", default)

    if (units := stated.text("XTekCT.Units", "mm")) != "mm":
        raise ValueError(f"{path}: has its lengths in {units}, and only mm are known")
    keys = "SrcToObject", "SrcToDetector", "DetectorPixelSizeX", "DetectorPixelSizeY"
    near, far, width, height = (stated.length(f"XTekCT.{key}") for key in keys)
    doubt = size_doubt(projections, stated, ("XTekCT.DetectorPixelsY", "XTekCT.DetectorPixelsX"))
    yield from cone_entries(projections, near, far, (width, height), doubt)
    yield "data", "photons", number("WhiteLevel"), None
    scale = number("Scale", 1)
    curve = [round(scale * number(f"CoefX{power}", float(power == 1)), 12) for power in range(1, 5)]
    if curve != [1, 0, 0, 0]:
        yield "data", "beam_hardening", curve, "from CoefX1 to CoefX4, times Scale"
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
    # CIL runs the cells along -x, and turns the object by 180 degrees less Nikon's angle.
    yield "geometry", "detector_reversed", True, None
    start = round(number("InitialAngle", 0) - 180, 9)
    doubt = "the volume then lies as in CIL, which is untried on real projections"
    yield from angle_entries(
        projections, stated, "XTekCT.Projections", start, number("AngularStep"), doubt
    )
    yield from _image_entries(stated)
    unused = stated.unused(r"xtekct\.|ctpro\.shuttling", HARMLESS, NEUTRAL)
    yield "geometry", "detector", "cone", unused
