"""How far the object reaches, which the grid of an iterative method must cover."""

from dataclasses import replace

import numpy as np
import scipy.ndimage

from odl_caol.ct.data.rays import Rays, Row
from odl_caol.ct.data.setup import Setup
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.coverage import thin_axis
from odl_caol.ct.geometry.grids import Grid, ZGrid
from odl_caol.ct.methods import hull
from odl_caol.ct.methods.shadows import FEWEST_SLICES, SHADOW_LEVEL, overhang, shadow

ROWS_IN_A_MEAN = 4
WIDEST_GRID = 0.7  # of the distance to the source


def _covering_shape(scan: Row, attenuation: float) -> tuple[int, int]:
    """Return the image's shape, widened until every ray through the object meets it.

    Otherwise what lies outside would be piled up along the image's border.
    """
    geometry, pixel = scan.geometry, scan.image.pixel_size
    widest = WIDEST_GRID * geometry.source_distance
    half = np.array(scan.image.shape) * pixel / 2
    views, cells = np.nonzero(shadow(scan))
    normals = geometry.angles[views] - geometry.fan_angles[cells]
    along = np.abs([np.sin(normals), np.cos(normals)])
    misses = (np.abs(geometry.ray_distances[cells]) - half @ along) / along.sum(axis=0)
    needed = half.copy()
    if (thin := thin_axis(geometry, scan.image.shape)) is not None:
        # A slab keeps its thickness, and grows until each ray has crossed all of it.
        distances = np.abs(geometry.ray_distances[cells]) + half[thin] * along[thin]
        reach = (distances / np.maximum(along[1 - thin], 0.2)).max(initial=0)
        needed[1 - thin] = max(half[1 - thin], min(reach, widest))
        return scan.image.shape_for(needed)
    if misses.max(initial=0) > pixel:
        reach = np.abs(geometry.ray_distances[cells]).max()
        needed = np.maximum(half, np.minimum(half + 1.2 * misses.max(), reach) + 2 * pixel)
    if beyond := overhang(scan, attenuation):
        needed = np.maximum(needed, min(geometry.field_radius + beyond, widest))
    return scan.image.shape_for(needed)


def envelope(scan: Rays) -> Row:
    """Return one 2-D scan, which has the longest of each column's rays."""
    rows = scan.setup.rows
    if rows == 1:
        return scan.row(0)
    # Means over a few rows, since the largest of many noisy rays would pass for an object.
    starts = np.arange(0, rows, ROWS_IN_A_MEAN)
    means = np.add.reduceat(scan.values, starts) / np.diff(starts, append=rows)[:, None, None]
    setup = replace(scan.setup.as_stack(), rows=1).with_image(z_grid=None)
    return Row(np.abs(means).max(axis=0), scan.weights.mean(axis=0), setup)


def _cone_heights(scan: Rays, geometry: ConeGeometry, radius: float) -> tuple[float, float] | None:
    """Return the lowest and highest z, within ``radius``, of the rows that show the object."""
    width = min(9, geometry.cells)
    levels = np.array(
        [abs(scipy.ndimage.uniform_filter1d(row, width)).max() for row in scan.values]
    )
    noise = np.array([np.sum(row > 0) / max(row.sum(), 1e-30) for row in scan.weights]) ** 0.5
    rows = np.flatnonzero(levels > np.maximum(SHADOW_LEVEL * levels.max(), 5 * noise / width**0.5))
    return geometry.reach(rows, radius) if len(rows) else None


def covering_grid(scan: Rays, outline: Row, attenuation: float, is_cut_out: bool = False) -> Grid:
    """Return a grid of the image's voxels that holds all of the object that the rays cross.

    ``outline`` is the scan's `envelope`. A plate keeps its thickness and grows sideways. Any other
    object may grow along z too, unless the slab ``is_cut_out`` of a coarse volume.
    """
    if scan.setup.is_plate:
        return hull.plate_grid(scan)
    geometry, z_grid = scan.geometry, scan.grid.z_grid
    if geometry.is_cone:
        distances = np.abs(outline.geometry.ray_distances)[shadow(outline).any(axis=0)]
        radius = distances.max(initial=scan.image.pixel_size) + overhang(outline, attenuation)
        if isinstance(geometry, ConeGeometry):
            heights = None if is_cut_out else _cone_heights(scan, geometry, radius)
        else:
            heights = hull.heights(scan, radius)
        low, high = ((z_grid.top - z) / z_grid.thickness for z in heights or (z_grid.top,) * 2)
        z_grid = z_grid.part(min(0, round(high)), max(z_grid.count, FEWEST_SLICES, round(low)))
    return Grid(_covering_shape(outline, attenuation), scan.image.pixel_size, z_grid)


def with_reached_grid(setup: Setup) -> Setup:
    """Return a ``setup`` with the grid that an object as large as its rays reach would need."""
    z_grid = setup.grid.z_grid
    if setup.is_plate:
        z_grid = setup.image.whole_z_grid or z_grid
        shape = setup.image.shape_for(hull.plate_reach(setup, z_grid))
        return setup.with_image(shape=shape, z_grid=z_grid)
    low, high = setup.geometry.z_reach(setup.whole().grid)
    return setup.with_image(z_grid=z_grid.covering(ZGrid(1, max(high - low, 0), (low + high) / 2)))
