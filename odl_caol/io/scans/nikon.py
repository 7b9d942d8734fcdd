"""The keys of a scan file that a Nikon ``.xtekct`` file gives.

This follows two such files. No Nikon projections were at hand, so each sign is marked as a guess.
"""

import configparser
from collections.abc import Iterator
from pathlib import Path

from odl_caol._files import reading
from odl_caol.io.text import read_text

SUFFIX = ".xtekct"
# A table, a key, its value, and the doubt about it.
Entry = tuple[str, str, object, str | None]


def entries_of(path: Path) -> Iterator[Entry]:
    """Yield what the file says of the projections beside it, the scanner and the volume."""
    parser = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
    with reading(path, "Nikon .xtekct"):
        parser.read_string(read_text(path))
        stated = parser["XTekCT"]

    def number(key: str, default: float | None = None) -> float:
        try:
            return float((stated.get(key) or str(default)).replace(",", "."))
        except ValueError:
            raise ValueError(f"{path}: needs a number for {key}, got {stated.get(key)!r}") from None

    if (units := stated.get("Units") or "mm") != "mm":
        raise ValueError(f"{path}: has its lengths in {units}, and only mm are known")
    folder = path.parent / (stated.get("InputFolderName") or "").replace("\\", "/")
    name = f"{stated.get('Name') or path.stem}{stated.get('InputSeparator') or '_'}"
    yield "data", "file", folder / f"{name}*.tif", None
    yield "data", "axes", ["view", "row", "detector"], None
    yield "data", "kind", "counts", None
    yield "data", "photons", number("WhiteLevel"), None
    curve = [number(f"CoefX{power}", float(power == 1)) for power in range(1, 5)]
    if any(curve[1:]):
        yield "data", "beam_hardening", curve, "from CoefX1 to CoefX4"
    yield "geometry", "detector", "cone", None
    yield "geometry", "source_to_center", number("SrcToObject"), None
    yield "geometry", "source_to_detector", number("SrcToDetector"), None
    yield "geometry", "detector_pitch", number("DetectorPixelSizeX"), None
    yield "geometry", "row_pitch", number("DetectorPixelSizeY"), None
    yield "geometry", "detector_offset", "auto", None
    if shift := number("DetectorOffsetY", 0):
        yield "geometry", "row_offset", shift / number("DetectorPixelSizeY"), "or its negative"
    steps = {"start": number("InitialAngle", 0), "step": number("AngularStep")}
    yield "geometry", "angles_deg", steps, "negate the step if the sample turned the other way"
    if stated.get("VoxelsX"):
        yield "image", "size", [int(number("VoxelsY")), int(number("VoxelsX"))], None
        yield "image", "pixel_size", number("VoxelSizeX"), None
        yield "image", "slices", int(number("VoxelsZ")), None
        yield "image", "slice_thickness", number("VoxelSizeZ"), None
