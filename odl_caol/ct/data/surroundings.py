"""A coarse volume that stands in for what a cone's rays cross above and below a thin slab."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.geometry.grids import Grid, ZGrid
from odl_caol.operators.resampling import interpolation_matrix


@dataclass(frozen=True, eq=False)
class Surroundings:
    """A picture ``(slices, rows, columns)`` on its grid."""

    picture: NDArray
    grid: Grid

    def between(self, low: float, high: float) -> "Surroundings":
        """Return its slices between two heights, and one more at each end."""
        z_grid = self.grid.z_grid
        first, last = (int((z_grid.top - z) // z_grid.thickness) for z in (high, low))
        first = min(max(first - 1, 0), z_grid.count - 1)
        stop = min(max(last + 2, first + 1), z_grid.count)
        return Surroundings(
            self.picture[first:stop], replace(self.grid, z_grid=z_grid.part(first, stop))
        )

    def around(self, slab: ZGrid) -> "Surroundings":
        """Return it in slices as thin as a slab's, of which that slab's own are empty."""
        own = self.grid.z_grid
        z_grid = slab.part(-1, slab.count).covering(own)
        places = (own.heights[0] - z_grid.heights) / own.thickness
        shares = interpolation_matrix(places, own.count).toarray()
        shares[(z_grid.heights > slab.bottom) & (z_grid.heights < slab.top)] = 0
        shares[abs(z_grid.heights - own.centre) > own.top - own.centre] = 0
        return Surroundings(
            np.tensordot(shares, self.picture, 1), replace(self.grid, z_grid=z_grid)
        )
