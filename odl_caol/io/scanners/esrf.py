"""The ``.info`` file beside a folder of the ESRF's EDF pictures. No real one was at hand."""

from collections.abc import Iterator
from pathlib import Path

from odl_caol.io.scanners.projections import angle_entries
from odl_caol.io.scanners.sections import Entry, Sections

NAME = "an ESRF scan"


def description_in(folder: Path) -> Path | None:
    """Return the only such file in a ``folder``."""
    found = [path for path in folder.glob("*.info") if Sections.read(path).text(".TOMO_N")]
    return found[0] if len(found) == 1 else None


def entries_of(path: Path, projections: Path) -> Iterator[Entry]:
    """Yield what the file at ``path`` says of the pitch and the angles of the ``projections``."""
    stated = Sections.read(path)
    if (size := stated.number(".PixelSize", 0)) > 0:
        doubt = "from PixelSize, taken as microns in the sample"
        yield "geometry", "detector_pitch", float(f"{size / 1000:.9g}"), doubt
    step = stated.number(".ScanRange") / stated.length(".TOMO_N")
    doubt = "from ScanRange; the opposite sense would mirror the image"
    yield from angle_entries(projections, stated, ".TOMO_N", 0.0, step, doubt)
