"""FDK along a helix or a leaning circle, which is an approximation. It runs on the CPU."""

import math

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.coverage import line_weights
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.orbit import Orbit
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.ct.methods.ramp import row_filter
from odl_caol.kernels.backprojection import smear_columns
from odl_caol.kernels.runtime import thread_map
from odl_caol.kernels.warps import MARGIN, warp

LEAST_SHARE = 0.25  # of the directions, up to which a slice at a helix's end is made up for


def orbit_of(geometry: VectorGeometry) -> Orbit:
    """Return the orbit that FDK needs, or refuse."""
    if (orbit := Orbit.of(geometry)) is None:
        raise ValueError(
            "FBP has no formula for this path: it needs a circle or a helix about the z axis, or a "
            "whole leaning circle. Use the default method, or 'ep'."
        )
    return orbit


def _upright_views(rays: NDArray, orbit: Orbit) -> NDArray:
    """Return the rays on the orbit's panels. Beyond the real panel, its rim goes on."""
    padded = np.pad(np.moveaxis(rays, 0, 2), [(0, 0), (MARGIN, MARGIN), (MARGIN, MARGIN)], "edge")
    moved = np.array([[1, 0, MARGIN], [0, 1, MARGIN], [0, 0, 1]]) @ orbit.homographies
    views = np.zeros((orbit.fan.views, orbit.fan.cells, orbit.rows), np.float32)
    warp(np.ascontiguousarray(padded), moved, views)
    return np.moveaxis(views, 2, 0)


def _slice_gains(orbit: Orbit, grid: Grid) -> NDArray:
    """Return what makes up for the views that the slices at a helix's ends lack."""
    heights = grid.z_grid.heights[:, None] - orbit.levels
    shares = orbit.helix_weights(heights, 0.0) @ orbit.turn_shares / math.pi
    return (1 / shares.clip(LEAST_SHARE, 1)).astype(np.float32)[:, None, None]


def path_back_projection(
    scan: Slab, orbit: Orbit, grid: Grid, cutoff: float, window: str
) -> NDArray:
    """Return the picture ``(slices, rows, columns)``."""
    fan, z_grid, heights = orbit.fan, grid.z_grid, orbit.heights[..., None]
    rays, (filtered, places, step) = (
        _upright_views(scan.sinogram, orbit),
        row_filter(fan, window, scan.sinogram),
    )
    views, distances = np.empty((*rays.shape[:2], len(places)), "f4"), orbit.distances[:, None]
    shares = orbit.turn_shares[:, None] if orbit.feed else line_weights(fan)
    lengths = 1 + orbit.slopes[:, None] ** 2 + (fan.positions / distances) ** 2

    def fill(row: int) -> None:
        weights = shares / np.sqrt(lengths + (heights[row] / distances) ** 2)
        weights *= orbit.helix_weights(heights[row], fan.fan_angles) if orbit.feed else 1
        views[row] = filtered((rays[row] * weights).astype("f4")[None], np.array([cutoff]))[0]

    thread_map(fill, range(orbit.rows))
    lines = [orbit.tops - orbit.levels, orbit.levels - z_grid.heights[0], -orbit.slopes]
    lines = np.column_stack([*lines, np.full(fan.views, z_grid.thickness)]) / orbit.row_step
    y, x = ((np.arange(size) - (size - 1) / 2) * grid.pixel_size for size in grid.shape)
    sampling = float(places[0]), step, fan.angles, 1 / orbit.distances
    columns = smear_columns(np.moveaxis(views, 0, -1), *sampling, (x, -y, z_grid.count), lines)
    return np.moveaxis(columns, -1, 0) * (_slice_gains(orbit, grid) if orbit.feed else 1)
