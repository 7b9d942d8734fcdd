"""The projections that a scanner's description names, checked against what it states of them."""

from collections.abc import Iterator
from pathlib import Path

from odl_caol.io.readers.arrays import open_array
from odl_caol.io.readers.series import member_files
from odl_caol.io.scanners.sections import Entry, Sections, short_name


def _files(projections: Path) -> list[Path]:
    try:
        return member_files(projections)
    except FileNotFoundError:  # the draft says so when it is opened
        return []


def size_doubt(projections: Path, stated: Sections, keys: tuple[str, str]) -> str | None:
    """Return a doubt if the pictures lack the rows and columns that the two ``keys`` state."""
    size = tuple(int(stated.number(key, 0)) for key in keys)
    files = _files(projections)
    if not files or not all(size) or (found := open_array(min(files)).shape) == size:
        return None
    return (
        f"the scanner states pictures of {size}, but they are {found}; if they were binned, "
        "both pitches are as much larger"
    )


def cone_entries(
    projections: Path, near: float, far: float, pitches: tuple[float, float], doubt: str | None
) -> Iterator[Entry]:
    """Yield what all such scanners have: a picture of counts for each view, in a cone beam.

    The source is ``near`` mm from the axis and ``far`` from the panel. The ``doubt`` is about the
    ``pitches`` of its cells and rows.
    """
    yield "data", "file", projections, None
    yield "data", "axes", ["view", "row", "detector"], None
    yield "data", "kind", "counts", None
    yield "geometry", "detector", "cone", None
    yield "geometry", "source_to_center", near, None
    yield "geometry", "source_to_detector", far, None
    yield "geometry", "detector_pitch", float(f"{pitches[0]:.9g}"), doubt
    yield "geometry", "row_pitch", float(f"{pitches[1]:.9g}"), None


def angle_entries(
    projections: Path, stated: Sections, count_key: str, start: float, step: float, doubt: str
) -> Iterator[Entry]:
    """Yield angles from ``start`` by ``step`` degrees, for as many views as ``count_key`` states.

    With their stop, the scan file refuses any other number of views. Further files are cropped.
    """
    steps = {"start": start, "step": step}
    count = int(stated.number(count_key, 0))
    found = len(_files(projections))
    mismatch = f"{short_name(count_key)} states {count} views, but there are {found} files"
    if 0 < count < found:
        reason = "the last ones are left out, as a repeated view or alignment frames"
        yield "data", "crop", {"view": [0, count]}, f"{mismatch}; {reason}"
    elif count > 0:
        steps["stop"] = round(start + count * step, 9)
        if 0 < found < count:
            doubt = f"{mismatch}; if only the last ones are missing, delete stop; {doubt}"
    yield "geometry", "angles_deg", steps, doubt
