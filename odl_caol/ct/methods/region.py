"""A region of interest, whose data lose what a coarse image shows outside it."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Rays, bin_means
from odl_caol.ct.data.setup import Image, Setup
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.methods.model import ScanModel, without
from odl_caol.operators.resampling import overlap_matrix

# These are from benchmarks/region.py. The margin takes up the seam, and what the coarse image
# misses along the region's rays: with 3 coarse pixels, that raised a flat region's error by 25%.
COARSENING, MARGIN = 4, 10
FEWEST_PIXELS = 48  # across the coarse image


def _coarsening(whole: Grid) -> int:
    return min(COARSENING, max(1, max(whole.shape) // FEWEST_PIXELS))


def _with_margin(region: Grid, coarsening: float) -> Grid:
    margin = round(MARGIN * coarsening)
    return replace(region, shape=tuple(size + 2 * margin for size in region.shape))


def solved_grid(setup: Setup) -> Grid:
    """Return the image's grid; for a region, the larger of the two grids that it is solved on."""
    if setup.image.center is None:
        return setup.grid
    factor = _coarsening(whole := setup.whole().grid)
    return max(
        whole.refined(1 / factor), _with_margin(setup.grid, factor), key=lambda one: one.size
    )


def coarse_model(whole: ScanModel) -> ScanModel:
    """Return the model of the ``whole`` in wider pixels and cells, and in the same slices."""
    geometry = whole.scan.geometry
    model = replace(whole, refinement=1.0).coarsened(_coarsening(whole.coarse_grid))
    factor = math.floor(model.scan.image.pixel_size / geometry.resolution + 1e-6)
    factor = min(max(factor, 1), geometry.cells // 2)

    def binned(scan: Rays) -> Rays:
        lines = [one.reshape(-1, geometry.cells) for one in (scan.values, scan.weights)]
        shape = *scan.values.shape[:2], -1
        values, weights = (one.reshape(shape) for one in bin_means(lines[0], lines[1], factor))
        scan = scan.with_geometry(scan.geometry.with_wider_cells(factor))
        return replace(scan, values=values, weights=weights, offset_variances=None)

    return replace(model, scan=binned(model.scan), inside=model.inside and binned(model.inside))


def _of_cells(scan: Rays, cells: slice, image: Image) -> Rays:
    geometry = scan.geometry.with_cells(cells.start, cells.stop)
    variances = scan.offset_variances
    return replace(
        scan,
        values=scan.values[..., cells],
        weights=np.ascontiguousarray(scan.weights[..., cells]),
        setup=replace(scan.setup, geometry=geometry, image=image),
        offset_variances=None if variances is None else variances[..., cells],
    )


def region_model(whole: ScanModel, region: Image, picture: NDArray, coarse: Grid) -> ScanModel:
    """Return the model of a ``region``, given the ``whole`` as a ``picture`` on ``coarse``."""
    grid = _with_margin(region.grid, coarse.pixel_size / region.pixel_size)
    grid = replace(grid, z_grid=coarse.z_grid)
    rows, columns = (
        overlap_matrix(ours, its[[0, -1]]).toarray()
        for ours, its in zip(coarse.edges[1:], grid.edges[1:], strict=True)
    )
    outside = (picture * (1 - rows * columns.T)).astype(np.float32)
    scan = _of_cells(whole.inside or whole.scan, whole.scan.geometry.cells_seeing(grid), region)
    return replace(
        whole,
        scan=without(scan, outside, coarse),
        coarse_grid=grid,
        inside=None,
        rough=(picture, coarse),
        _projectors={},
    )
