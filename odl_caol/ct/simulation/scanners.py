"""A scanner on a path that sees all of a volume."""

import math
from dataclasses import replace

import numpy as np

from odl_caol.checking.values import finite
from odl_caol.ct.geometry.cone import cone_for
from odl_caol.ct.geometry.protocol import TURN
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.machine.memory import fits_in_memory


def path_for(
    shape: tuple[int, ...],
    pixel_size: float,
    thickness: float,
    views: int,
    beam: str,
    path: dict[str, float],
) -> VectorGeometry:
    """Return `cone_for` that volume, or parallel rays as wide, on a path of a scan file's keys."""
    if len(shape) != 3 or beam not in ("cone", "parallel"):
        raise ValueError(
            "a feed, lean, roll or axis offset needs a volume, and the scanner cone or parallel"
        )
    cone, feed = cone_for(shape, pixel_size, thickness, views), abs(path["table_feed"])
    height, width = shape[0] * thickness, max(shape[1:]) * pixel_size
    turned = abs(np.sin(np.radians(finite("the path", [path["lean_deg"], path["roll_deg"]])))).sum()
    rows = math.ceil(((feed or 1.25 * height) + 1.25 * width * turned) / thickness)
    count = math.ceil(views * (1 + height / feed)) if feed else views
    fits_in_memory(f"a helix of {count} views", 100 * count * rows * cone.cells, "Raise the feed.")
    cells = cone.cells + math.ceil(2.5 * abs(path["axis_offset"]) / pixel_size)
    angles = np.arange(count) * TURN / views
    circle: ScanGeometry = replace(cone, angles=angles, rows=rows, cells=cells)
    if beam == "parallel":
        circle = ScanGeometry(beam, angles=angles, cells=cells, detector_pitch=pixel_size)
    return VectorGeometry.from_circle(circle, rows=rows, row_pitch=thickness, **path)
