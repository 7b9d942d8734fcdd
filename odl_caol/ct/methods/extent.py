"""How far the object reaches, which the grid of an iterative method must cover."""

import math

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.coverage import is_half_fan, thin_axis
from odl_caol.ct.geometry.grids import ZGrid
from odl_caol.ct.geometry.scanner import ScanGeometry

FEWEST_SLICES = 3  # what the shipped 3-D filters span
SHADOW_LEVEL = 0.03  # of the largest line integral; measured air reads up to about 1%
ROWS_IN_A_MEAN = 4


def shadow(scan: Slab) -> NDArray:
    """Return the rays of one slice that clearly cross the object."""
    values = scan.sinogram if scan.nonnegative else np.abs(scan.sinogram)
    clear = values * np.sqrt(scan.weights) > 4
    clear &= values > SHADOW_LEVEL * np.quantile(values, 0.999)
    # Only runs of three cells or more, as a binary opening gives more slowly.
    runs = np.pad(clear[:, :-2] & clear[:, 1:-1] & clear[:, 2:], [(0, 0), (2, 2)])
    return runs[:, :-2] | runs[:, 1:-1] | runs[:, 2:]


def overhang(scan: Slab, attenuation: float) -> float:
    """Return by how many mm the object reaches past the scanned field, judged as a disc."""
    geometry = scan.geometry
    ends = [int(np.abs(geometry.ray_distances).argmax())] if is_half_fan(geometry) else [0, -1]
    values = np.abs(scan.sinogram * shadow(scan))[:, ends]
    chord = float(np.quantile(values.max(axis=1), 0.95)) / attenuation
    radius = geometry.field_radius
    return min(math.hypot(radius, chord / 2) - radius + chord / 8, radius)


def _widest(geometry: ScanGeometry) -> float:
    return 0.7 * geometry.source_to_center if geometry.detector != "parallel" else math.inf


def shape_of(reach: NDArray, scan: Slab) -> tuple[int, int]:
    """Return the image's shape with whole pixels added on both sides, up to that reach in mm."""
    shape = np.array(scan.image_shape)
    rows, columns = shape + 2 * np.ceil((reach - shape * scan.pixel_size / 2) / scan.pixel_size)
    return int(rows), int(columns)


def covering_shape(scan: Slab, attenuation: float) -> tuple[int, int]:
    """Return the image's shape, widened until every ray through the object meets it.

    Otherwise what lies outside would be piled up along the image's border.
    """
    geometry, pixel = scan.geometry, scan.pixel_size
    half = np.array(scan.image_shape) * pixel / 2
    views, cells = np.nonzero(shadow(scan))
    normals = geometry.angles[views] - geometry.fan_angles[cells]
    along = np.abs([np.sin(normals), np.cos(normals)])
    misses = (np.abs(geometry.ray_distances[cells]) - half @ along) / along.sum(axis=0)
    needed = half.copy()
    if (thin := thin_axis(geometry, scan.image_shape)) is not None:
        # A slab keeps its thickness, and grows until each ray has crossed all of it.
        distances = np.abs(geometry.ray_distances[cells]) + half[thin] * along[thin]
        reach = (distances / np.maximum(along[1 - thin], 0.2)).max(initial=0)
        needed[1 - thin] = max(half[1 - thin], min(reach, _widest(geometry)))
        return shape_of(needed, scan)
    if misses.max(initial=0) > pixel:
        reach = np.abs(geometry.ray_distances[cells]).max()
        needed = np.maximum(half, np.minimum(half + 1.2 * misses.max(), reach) + 2 * pixel)
    if beyond := overhang(scan, attenuation):
        needed = np.maximum(needed, min(geometry.field_radius + beyond, _widest(geometry)))
    return shape_of(needed, scan)


def envelope(scan: Slab) -> Slab:
    """Return one 2-D scan, which has the longest of each column's rays."""
    if scan.slice_count == 1:
        return scan.slices()[0]
    # Means over a few rows, since the largest of many noisy rays would pass for an object.
    starts = np.arange(0, len(scan.sinogram), ROWS_IN_A_MEAN)
    means = (
        np.add.reduceat(scan.sinogram, starts)
        / np.diff(starts, append=len(scan.sinogram))[:, None, None]
    )
    rays = {"sinogram": np.abs(means).max(axis=0), "weights": scan.weights.mean(axis=0)}
    geometry = scan.geometry.mid_plane if scan.geometry.is_free else scan.geometry
    return scan.changed(**rays, geometry=geometry, z_grid=None)


def covering_z_grid(scan: Slab, outline: Slab, attenuation: float) -> ZGrid:
    """Return the image's slices, and those more that a cone's rays cross through the object."""
    geometry, z_grid = scan.geometry, scan.grid.z_grid
    if not isinstance(geometry, ConeGeometry):
        return z_grid
    if scan.surroundings:
        return z_grid.part(0, max(z_grid.count, FEWEST_SLICES))
    radius = np.abs(geometry.ray_distances)[shadow(outline).any(axis=0)].max(initial=0)
    radius += overhang(outline, attenuation)
    width = min(9, geometry.cells)
    levels = np.array(
        [np.abs(scipy.ndimage.uniform_filter1d(row, width)).max() for row in scan.sinogram]
    )
    noise = np.array([np.sum(row > 0) / max(row.sum(), 1e-30) for row in scan.weights]) ** 0.5
    rows = np.flatnonzero(levels > np.maximum(SHADOW_LEVEL * levels.max(), 5 * noise / width**0.5))
    least = max(z_grid.count, FEWEST_SLICES)
    if not len(rows):
        return z_grid.part(0, least)
    low, high = ((z_grid.top - z) / z_grid.thickness for z in geometry.reach(rows, radius))
    return z_grid.part(min(0, round(high)), max(least, round(low)))
