"""Joining neighbouring detector cells and rows."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.grids import ZGrid
from odl_caol.ct.geometry.vectors import VectorGeometry


def binned(slab: Slab, factor: int) -> Slab:
    """Return the means of ``factor`` cells in ``factor`` rows, with pixels as many times wider.

    Rays without weight are left out of a mean. So are the last cells if they fill no bin.
    """
    if factor == 1:
        return slab
    geometry, (cells, spare) = slab.geometry, divmod(slab.geometry.cells, factor)
    if cells < 2:
        raise ValueError(f"binning by {factor} leaves fewer than 2 of the {geometry.cells} cells")

    def sums(values: NDArray) -> NDArray:
        values = values[..., : cells * factor].reshape(*values.shape[:-1], cells, factor)
        values = values.sum(axis=-1, dtype=np.float64)
        if values.ndim == 3 and len(values):
            values = np.add.reduceat(values, np.arange(0, len(values), factor))
        return values

    if isinstance(geometry, ConeGeometry):
        rows = math.ceil(geometry.rows / factor)
        offset = geometry.with_rows(0, rows * factor).row_offset / factor
        geometry = replace(
            geometry, rows=rows, row_pitch=geometry.row_pitch * factor, row_offset=offset
        )
    if isinstance(geometry, VectorGeometry):
        geometry = geometry.part(range(0, geometry.rows, factor), range(0, cells * factor, factor))
    else:
        pitch, offset = geometry.detector_pitch * factor, geometry.detector_offset + spare / 2
        geometry = replace(
            geometry, cells=cells, detector_pitch=pitch, detector_offset=offset / factor
        )
    z_grid = slab.z_grid and ZGrid(
        math.ceil(slab.z_grid.count / factor), slab.z_grid.thickness * factor, slab.z_grid.centre
    )
    usable = slab.weights > 0
    shares = usable + 1e-9  # a bin without a usable ray keeps the mean of the filled-in ones
    variances = sums(np.divide(1, slab.weights, out=np.zeros(usable.shape), where=usable))
    return slab.changed(
        sinogram=(sums(shares * slab.sinogram) / sums(shares)).astype(np.float32),
        weights=(sums(usable) ** 2 / np.where(variances > 0, variances, 1)).astype(np.float32),
        geometry=geometry,
        image_shape=tuple(math.ceil(size / factor) for size in slab.image_shape),
        pixel_size=slab.pixel_size * factor,
        offset_variances=None,
        file_cells=replace(slab.in_file, step=slab.in_file.step * factor),
        z_grid=z_grid,
        whole_z_grid=z_grid and slab.whole_z_grid and z_grid.covering(slab.whole_z_grid),
        row_pitch=slab.row_pitch and slab.row_pitch * factor,
    )
