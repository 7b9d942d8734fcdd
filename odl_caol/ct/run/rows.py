"""Taking rows from a scan, in memory or in files: those of a slab, or one that speaks for all."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.calibration.coarse import THICKEST_SLICE
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.loading.lazy import LazyScan, StoredSlab
from odl_caol.ct.preprocess.centre import sample_rows

THIN_SLICE = 1.5  # pixels; beyond it the 2-D banks, which are wider, do better than the 3-D one
NEAR_MID_PLANE = np.array([-0.04, 0, 0.04])  # rows of a cone, as shares of all
CLEAR_SHARE = 0.3  # of the largest mass in any row, from which a row shows the object well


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
    """Return which row shows the object well: that of median mass, of all or of those near z = 0.

    The very nearest might graze a plate, and then be no 2-D scan of anything.
    """
    masses = np.array([mass_of(row) for row in rows])
    clear = np.flatnonzero(masses >= CLEAR_SHARE * masses.max())
    if heights is not None:
        clear = clear[np.argsort(np.abs(heights[clear]))[: len(NEAR_MID_PLANE)]]
    return int(clear[np.argsort(masses[clear])[len(clear) // 2]])


def sampled_rows(scan: Slab | LazyScan) -> dict[int, Slab]:
    """Return by index a sample's rows that show the object well, with the typical one first."""
    indices, geometry, heights = sample_rows(scan.slice_count), scan.geometry, None
    if isinstance(geometry, ConeGeometry):
        near = np.abs(geometry.heights).argmin() + np.round(NEAR_MID_PLANE * geometry.rows).astype(
            int
        )
        indices = np.union1d(indices, near.clip(0, geometry.rows - 1))
        heights = geometry.heights[indices]
    if isinstance(scan, LazyScan):
        rows = scan.rows_at(indices)
    else:
        scan = scan.changed(geometry=geometry.mid_plane) if geometry.is_free else scan
        slabs = row_slabs(scan, [range(index, index + 1) for index in indices.tolist()])
        rows = [row for slab in slabs for row in slab.slices()]
    least = CLEAR_SHARE * max(map(mass_of, rows))
    order = [typical_index(rows, heights), *range(len(rows))]
    return {int(indices[one]): rows[one] for one in order if mass_of(rows[one]) >= least}


def typical_row(scan: Slab | LazyScan) -> Slab:
    """Return the row of a sample that sets the parameters, as a 2-D scan."""
    return next(iter(sampled_rows(scan).values()))
