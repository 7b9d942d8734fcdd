"""Taking rows from a scan, in memory or in files: those of a slab, or one that speaks for all."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.preprocess.centre import sample_rows
from odl_caol.ct.preprocess.lazy import LazyScan, StoredSlab

# In pixels. Slices that are farther apart tell little of each other. Beyond the second limit the
# 2-D banks, which are wider, do better than the 3-D one.
THICKEST_SLICE, THIN_SLICE = 4, 1.5
CLEAR_SHARE = 0.3  # of the largest mass in any row, from which a row shows the object well
NEAR_MID_PLANE = 2.0  # rows, by which a ray may rise across the field for its row to be a fan beam


def is_volume(scan: Slab | LazyScan) -> bool:
    """Return whether a scan is a cone beam, or a stack of slices that are close neighbours."""
    outline = scan.outline if isinstance(scan, LazyScan) else scan
    spacing = outline.slice_spacing or np.inf
    is_close = scan.slice_count >= 3 and spacing <= THICKEST_SLICE * outline.pixel_size
    return outline.z_grid is not None or is_close


def has_thin_slices(scan: Slab | LazyScan) -> bool:
    """Return whether a scan is a volume that the shipped 3-D bank suits."""
    outline = scan.outline if isinstance(scan, LazyScan) else scan
    return is_volume(scan) and (outline.slice_spacing or 0) <= THIN_SLICE * outline.pixel_size


def row_slabs(
    scan: Slab | LazyScan, wanted: list[range], scratch: Iterator[Path] | None = None
) -> Iterator[Slab | StoredSlab]:
    """Yield a slab for each range of a scan's rows."""
    if isinstance(scan, LazyScan):
        yield from scan.slabs(wanted, scratch)
        return
    scan = scan.stacked()
    for rows in wanted:
        part = slice(rows.start, rows.stop)
        yield scan.centred_on(rows.start, rows.stop, scan.slice_count).changed(
            sinogram=scan.sinogram[part], weights=scan.weights[part], findings=(), inputs=()
        )


def mass_of(row: Slab) -> float:
    """Return how much of the object a row shows."""
    return float(np.abs(row.sinogram.mean(axis=0)).mean())


def typical_index(rows: list[Slab], heights: NDArray | None = None) -> int:
    """Return which row shows the object well: that of median mass, or the nearest to z = 0."""
    masses = np.array([mass_of(row) for row in rows])
    clear = np.flatnonzero(masses >= CLEAR_SHARE * masses.max())
    if heights is not None:
        return int(clear[np.abs(heights[clear]).argmin()])
    return int(clear[np.argsort(masses[clear])[len(clear) // 2]])


def typical_row(scan: Slab | LazyScan) -> Slab:
    """Return the row of a sample that sets the parameters, as a 2-D scan."""
    if not scan.is_stack:
        return scan.load() if isinstance(scan, LazyScan) else scan
    indices, geometry, heights = sample_rows(scan.slice_count), scan.geometry, None
    if isinstance(geometry, ConeGeometry):
        indices = np.union1d(indices, np.abs(geometry.heights).argmin())
        heights = geometry.heights[indices]
    slabs = row_slabs(scan, [range(index, index + 1) for index in indices.tolist()])
    rows = [row for slab in slabs for row in slab.slices()]
    return rows[typical_index(rows, heights)]


def fan_like_rows(header: Slab, rows: int, step: int) -> range:
    """Return rows, so many apart, that can be judged as 2-D scans: in a cone, that at z = 0."""
    geometry = header.geometry
    if not isinstance(geometry, ConeGeometry):
        return range(rows // 2 % step, rows, step)
    nearest = int(np.abs(geometry.heights).argmin())
    rise = abs(geometry.heights[nearest]) * geometry.field_radius / geometry.source_to_center
    return range(nearest, nearest + int(rise < NEAR_MID_PLANE * geometry.row_pitch))
