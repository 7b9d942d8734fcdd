"""How far the object reaches on a free path, and a rough picture of it."""

import math

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol._spaces import element_of
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.grids import Grid, ZGrid
from odl_caol.ct.geometry.vectors import LEANING, VectorGeometry
from odl_caol.ct.methods.extent import (
    FEWEST_SLICES,
    SHADOW_LEVEL,
    covering_shape,
    overhang,
    shadow,
    shape_of,
)
from odl_caol.ct.preprocess.binning import binned
from odl_caol.ct.projectors.subsets import Projectors

HULL_CELLS, HULL_VIEWS, LATTICE = 32, 128, 25
WELL_SEEN = 0.15  # of the views that see a point of the image
ROUGH_CELLS, ROUGH_VIEWS, ROUGH_STEPS = 48, 48, 40


def _thinned(scan: Slab, cells: int, views: int) -> tuple[Slab, VectorGeometry]:
    """Return about so many cells, and views through a point."""
    geometry = scan.geometry
    few = scan.every_nth_view(max(1, geometry.views_per_point // views))
    few = binned(few, math.ceil(geometry.cells / cells))
    assert isinstance(few.geometry, VectorGeometry)
    return few, few.geometry


def _shadows(scan: Slab) -> NDArray:
    values = abs(scan.sinogram)
    return (values * np.sqrt(scan.weights) > 4) & (values > SHADOW_LEVEL * values.max())


def _reach(geometry: VectorGeometry, z_grid: ZGrid, radius: float) -> tuple[float, float]:
    """Return the rays' lowest and highest z. Those from above are not followed far."""
    spare, ranges = geometry.rows * geometry.row_pitch + 2 * radius, geometry.z_ranges(radius)
    return max(ranges.min(), z_grid.bottom - spare), min(ranges.max(), z_grid.top + spare)


def _hull_z_grid(scan: Slab, radius: float) -> ZGrid:
    """Return the image's slices, and those more with a point that no view shows to be air."""
    (few, geometry), z_grid = _thinned(scan, HULL_CELLS, HULL_VIEWS), scan.grid.z_grid
    shadows = scipy.ndimage.maximum_filter(_shadows(few) | (few.weights == 0), (3, 1, 3))
    (low, high), ranges = _reach(geometry, z_grid, radius), geometry.z_ranges(radius)
    heights = np.linspace(low, high, 2 + max(0, round(2 * (high - low) / geometry.resolution)))
    x, y = radius * np.mgrid[-1 : 1 : LATTICE * 1j, -1 : 1 : LATTICE * 1j]
    points = np.stack(np.broadcast_arrays(x, y, heights[:, None, None], 1), axis=-1)
    counts = np.zeros(points.shape[:-1], int)
    is_air = (counts == 0) & (np.hypot(x, y) > radius)
    for view, (matrix, (bottom, top)) in enumerate(zip(geometry.matrices, ranges, strict=True)):
        near = slice(*np.searchsorted(heights, [bottom, top]))
        cells, rows, depths = np.moveaxis(points[near] @ matrix.T, -1, 0)
        cells, rows = (np.rint(one / depths.clip(1e-6)).astype(int) for one in (cells, rows))
        hits = (cells >= 0) & (cells < geometry.cells) & (rows >= 0) & (rows < geometry.rows)
        counts[near] += hits
        is_air[near] |= hits & ~shadows[rows * hits, view, cells * hits]
    first, stop = 0, max(z_grid.count, FEWEST_SLICES)
    # Near each source, too, is a region that only the view itself sees, behind the object's shadow.
    is_well_seen = counts >= WELL_SEEN * geometry.views_per_point
    hull = scipy.ndimage.binary_propagation(is_well_seen & ~is_air, mask=(counts > 0) & ~is_air)
    if len(held := heights[hull.any(axis=(1, 2))]):
        places = (z_grid.top - held[[-1, 0]] + np.diff(heights[:2]) * [-1, 1]) / z_grid.thickness
        first, stop = min(first, round(places[0])), max(stop, round(places[1]))
    return z_grid.part(first, stop)


def _crossings(geometry: VectorGeometry, z_grid: ZGrid) -> NDArray:
    """Return ``(2, rows, views, cells, 2)`` how far out, in y and x, rays cross a plate's faces."""
    starts, ways = geometry.rays(np.arange(geometry.cells), np.arange(geometry.rows)[:, None])
    faces, falls = np.reshape([z_grid.bottom, z_grid.top], (2, 1, 1, 1)), ways[..., 2:]
    ends = starts + (faces - starts[..., 2:]) / np.where(falls == 0, 1e-30, falls) * ways
    return abs(ends[..., 1::-1]).reshape(2, geometry.views, geometry.rows, -1, 2).swapaxes(1, 2)


def _plate_reach(scan: Slab, z_grid: ZGrid) -> NDArray:
    """Return how far in y and x the rays that meet the image get before they leave the plate."""
    assert isinstance(scan.geometry, VectorGeometry)
    lean = max(abs(np.median(scan.geometry.leans)) - scan.geometry.half_height_angle, LEANING)
    slant = (z_grid.top - z_grid.bottom) / math.tan(lean)
    return np.array(scan.image_shape) * scan.pixel_size / 2 + slant


def _plate_shape(scan: Slab, z_grid: ZGrid) -> tuple[int, int]:
    """Return the image's shape, widened if the plate goes on beyond it."""
    few, geometry = _thinned(scan, HULL_CELLS, HULL_VIEWS)
    shadows, half = _shadows(few), np.array(scan.image_shape) * scan.pixel_size / 2
    ends, slack = _crossings(geometry, z_grid)[:, shadows], 2 * geometry.resolution
    if (ends.min(axis=0) <= half + slack).all() and not shadows[[0, -1]].any():
        return shape_of(half, scan)
    reach = np.minimum(ends.max(axis=(0, 1)) + slack, _plate_reach(scan, z_grid))
    return shape_of(np.maximum(reach, half), scan)


def within_the_plate(scan: Slab, grid: Grid) -> Slab:
    """Take the weight from the rays that leave a widened grid by its sides."""
    half = (np.array(grid.shape) - 1) * grid.pixel_size / 2
    assert isinstance(scan.geometry, VectorGeometry)
    weights = scan.weights.copy()
    for view in range(scan.geometry.views):
        ends = _crossings(scan.geometry.take([view]), grid.z_grid)
        weights[:, view] *= (ends[:, :, 0] <= half).all(axis=(0, -1))
    return scan.changed(weights=weights)


def covering_grid(scan: Slab, outline: Slab, attenuation: float) -> Grid:
    """Return a grid of the image's voxels that holds all of the object that the rays cross.

    A plate keeps its thickness and grows sideways. Any other object may grow along z too.
    """
    if scan.is_plate:
        z_grid = scan.whole_z_grid or scan.grid.z_grid
        z_grid = z_grid.part(0, max(z_grid.count, FEWEST_SLICES))
        return Grid(_plate_shape(scan, z_grid), scan.pixel_size, z_grid)
    distances = np.abs(outline.geometry.ray_distances)[shadow(outline).any(axis=0)]
    radius = distances.max(initial=scan.pixel_size) + overhang(outline, attenuation)
    return Grid(covering_shape(outline, attenuation), scan.pixel_size, _hull_z_grid(scan, radius))


def rough_picture(scan: Slab, outline: Slab) -> tuple[NDArray, Grid]:
    """Return a few thousand voxels that fit the data, by accelerated SIRT, and their grid."""
    # As if the object were twice as long as the field is wide, which errs toward a large grid.
    whole = covering_grid(
        scan, outline, (outline.value_range or 1) / 4 / scan.geometry.field_radius
    )
    (few, geometry), z_grid = _thinned(scan, ROUGH_CELLS, ROUGH_VIEWS), whole.z_grid
    grid, height = whole.refined(scan.pixel_size / geometry.resolution), z_grid.top - z_grid.bottom
    count = max(FEWEST_SLICES, round(height / grid.pixel_size))
    grid = Grid(grid.shape, grid.pixel_size, ZGrid(count, height / count, z_grid.centre))
    few = within_the_plate(few, grid) if scan.is_plate and whole.shape != scan.image_shape else few
    projector = Projectors(geometry, geometry.rows, grid).of_views(0, 1)

    def project(values: NDArray) -> NDArray:
        return projector(element_of(projector.domain, values)).data

    def smear(rays: NDArray) -> NDArray:
        return projector.adjoint(element_of(projector.range, rays)).data

    x = ahead = np.zeros(projector.domain.shape, np.float32)
    weights = (few.weights > 0) / project(x + 1).clip(grid.pixel_size)
    curvature = smear(weights * project(x + 1))
    curvature = curvature.clip(1e-3 * curvature.max() + 1e-30)
    for step in range(ROUGH_STEPS):
        last, x = x, ahead - smear(weights * (project(ahead) - few.sinogram)) / curvature
        x = x.clip(0) if scan.nonnegative else x
        ahead = x + step / (step + 3) * (x - last)
    return grid.from_odl(x), grid


def enlarged(picture: NDArray, grid: Grid, target: Grid) -> NDArray:
    """Return a picture interpolated linearly on a finer grid of the same place."""
    z_zoom, zoom = (
        target.z_grid.thickness / grid.z_grid.thickness,
        target.pixel_size / grid.pixel_size,
    )
    top = (grid.z_grid.heights[0] - target.z_grid.heights[0]) / grid.z_grid.thickness
    corner = (np.array(grid.shape) - 1 - zoom * (np.array(target.shape) - 1)) / 2
    shape = target.z_grid.count, *target.shape
    return scipy.ndimage.affine_transform(
        picture, [z_zoom, zoom, zoom], [top, *corner], shape, order=1, mode="nearest"
    )


def with_reached_grid(header: Slab, geometry: VectorGeometry) -> Slab:
    """Return a header with the grid that an object as large as its rays reach would need."""
    z_grid = header.whole_z_grid or header.grid.z_grid
    if header.is_plate:
        return header.changed(
            image_shape=shape_of(_plate_reach(header, z_grid), header), z_grid=z_grid
        )
    z_grid, radius = header.grid.z_grid, geometry.radius_of(header.grid)
    low, high = _reach(geometry, z_grid, radius)
    return header.changed(z_grid=z_grid.covering(ZGrid(1, max(high - low, 0), (low + high) / 2)))
