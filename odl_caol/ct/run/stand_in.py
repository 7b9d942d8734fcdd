"""A coarse volume of a cone beam in slabs, so that no slab must solve its neighbours."""

from dataclasses import replace
from typing import Any

from odl_caol._activity import activity
from odl_caol.ct.calibration.calibration import Calibration
from odl_caol.ct.calibration.coarse import CoarseCopies
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.data.surroundings import Surroundings
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.grids import Grid, ZGrid
from odl_caol.ct.run.rows import typical_index
from odl_caol.ct.run.settings import Settings, iterative_method
from odl_caol.kernels.arrays import to_numpy
from odl_caol.kernels.runtime import single_threaded_blas

MOST_CELLS, FEWEST_CELLS, VIEWS_PER_CELL = 256, 40, 1.25


def coarse_cells(header: Slab) -> int:
    """Return how many cells wide the detector of the coarse volume is."""
    geometry = header.geometry
    across = 2 * geometry.field_radius / max(header.pixel_size, geometry.resolution)
    return round(min(max(across / 2, FEWEST_CELLS), MOST_CELLS))


@single_threaded_blas()
@activity("making a coarse volume")
def surroundings_of(
    panel: CoarseCopies, header: Slab, settings: Settings, found: Calibration
) -> Surroundings | None:
    """Return all that the rays through a header's volume cross, in wider voxels."""
    geometry = header.geometry
    assert isinstance(geometry, ConeGeometry)
    cells = coarse_cells(header)
    step = max(1, int(len(panel.views) / VIEWS_PER_CELL / cells))
    copy = replace(panel, views=panel.views[::step]).copy(cells).in_order()
    rows = found.corrected(copy.slices(), settings.wanted_corrections)
    seeing = geometry.rows_seeing(header.grid) or range(geometry.rows)
    low, high = geometry.reach(slice(seeing.start, seeing.stop), geometry.field_radius)
    assert isinstance(copy.geometry, ConeGeometry)
    side = copy.geometry.resolution
    z_grid = ZGrid(max(3, round((high - low) / side)), side, (low + high) / 2)
    wanted = copy.geometry.rows_seeing(Grid(copy.image_shape, copy.pixel_size, z_grid))
    slab = found.assembled(copy, rows, slice(wanted.start, wanted.stop))
    grid = header.grid.refined(header.pixel_size / side)
    slab = slab.unbounded().changed(image_shape=grid.shape, pixel_size=side, z_grid=z_grid)
    if not slab.weights.any():
        return None
    slab = slab.changed(typical_row=rows[typical_index(rows)])
    place: dict[str, Any] = {"backend": settings.backend, "device": settings.device}
    method = iterative_method(
        Settings(preset="fast", corrections=False, **place).with_preset(True).placed(slab)
    )
    if (model := method.model(slab)).attenuation == 0:
        return None
    grid = model.coarse_grid
    solution = method.solve(slab.changed(image_shape=grid.shape, z_grid=grid.z_grid))
    return Surroundings(to_numpy(solution.picture), grid)
