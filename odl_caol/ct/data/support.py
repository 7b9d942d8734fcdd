"""A mask of where the object may be."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odl_caol.checking.values import finite
from odl_caol.ct.geometry.grids import Grid
from odl_caol.operators.resampling import overlap_matrix


@dataclass(frozen=True, eq=False)
class Support:
    """A ``mask`` on a grid. One of a single slice holds for all, and its rim goes on outward."""

    mask: NDArray
    grid: Grid

    @classmethod
    def of(cls, values: ArrayLike, grid: Grid) -> "Support":
        """Return the mask of the values that are not zero, on an image's own grid."""
        mask, volume = finite("support", 1.0 * np.asarray(values)) != 0, grid.z_grid.count
        shapes = [grid.shape, *[(volume, *grid.shape)] * (volume > 1)]
        if mask.shape not in shapes:
            raise ValueError(
                f"support has the shape {mask.shape}, but the image needs "
                f"{' or '.join(map(str, shapes))}"
            )
        if not mask.any():
            raise ValueError("support is zero everywhere, and must mark where the object may be")
        return cls(mask, grid)

    def on(self, grid: Grid) -> NDArray:
        """Return ``(slices, rows, columns)`` the voxels of another grid that touch the mask."""
        values = self.mask.astype(np.float32)
        for axis in range(-values.ndim, 0):
            target, source = grid.edges[axis], self.grid.edges[axis]
            source[[0, -1]] = min(source[0], target[0]), max(source[-1], target[-1])
            moved = np.moveaxis(values, axis, 0)
            shares = overlap_matrix(target, source) @ moved.reshape(len(moved), -1)
            values = np.moveaxis(shares.reshape(-1, *moved.shape[1:]), 0, axis)
        return np.broadcast_to(values > 1e-6, (grid.z_grid.count, *grid.shape))
