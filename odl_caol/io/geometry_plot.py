"""A drawing of a scanner: the source's path, the panel and the volume."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.scanner import ScanGeometry

CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]]) / 2
MOST_VIEWS = 2000


def draw_geometry(axis: Any, geometry: ScanGeometry, rows: int, grid: Grid | None = None) -> None:
    """Draw on 3-D axes, to scale. The panel is the first view's, with its first cell marked."""
    if geometry.centre_is_unknown:
        geometry = replace(geometry, detector_offset=0.0)
    first, centre, across, down = np.nan_to_num(geometry.vectors()).reshape(-1, 4, 3).swapaxes(0, 1)
    sides = np.array([geometry.cells * across[0], rows * down[0]])
    if geometry.detector == "parallel":  # each view's rays, from a little way off
        ways = 2 * geometry.field_radius * first / np.linalg.norm(first, axis=1, keepdims=True)
        first, centre = centre - ways, centre + ways
    panel = centre[0] + CORNERS @ sides
    label = "where the rays come from" if geometry.detector == "parallel" else "source"
    axis.plot(*first[:: -(-len(first) // MOST_VIEWS)].T, ".", markersize=3, label=label)
    axis.plot(*panel.T, label="panel of the first view")
    axis.plot(*panel[:1].T, "o", color="C1", label="its first cell and row")
    for corner in panel[:4]:
        start = corner + first[0] - centre[0] if geometry.detector == "parallel" else first[0]
        axis.plot(*np.transpose([start, corner]), color="0.7", linewidth=0.6)
    if grid is not None:
        half, z_grid = np.array(grid.shape[::-1]) * grid.pixel_size / 2, grid.z_grid
        ends = (-half[0], half[0]), (-half[1], half[1]), (z_grid.bottom, z_grid.top)
        pairs = itertools.combinations(itertools.product(*ends), 2)
        edges = [[*pair, [np.nan] * 3] for pair in pairs if np.not_equal(*pair).sum() == 1]
        axis.plot(*np.concatenate(edges).T, color="C2", label="volume")
    axis.set(title="The geometry, in mm", xlabel="x", ylabel="y", zlabel="z")
    axis.set_aspect("equal", adjustable="datalim")
    axis.locator_params(nbins=4)
    axis.legend(loc="upper left", fontsize="small")
