"""What all slabs of a run share, so that they are solved alike."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Rays, Row
from odl_caol.ct.geometry.grids import Grid, ZGrid
from odl_caol.ct.geometry.vectors import PathRow
from odl_caol.operators.resampling import interpolation_matrix


@dataclass(frozen=True, eq=False)
class CoarseVolume:
    """A picture ``(slices, rows, columns)`` of what a cone's rays cross outside a thin slab."""

    picture: NDArray
    grid: Grid

    def between(self, low: float, high: float) -> "CoarseVolume":
        """Return its slices between two heights, and one more at each end."""
        z_grid = self.grid.z_grid
        first, last = (int((z_grid.top - z) // z_grid.thickness) for z in (high, low))
        first = min(max(first - 1, 0), z_grid.count - 1)
        stop = min(max(last + 2, first + 1), z_grid.count)
        return CoarseVolume(
            self.picture[first:stop], replace(self.grid, z_grid=z_grid.part(first, stop))
        )

    def around(self, slab: ZGrid) -> "CoarseVolume":
        """Return it in slices as thin as a slab's, of which that slab's own are empty."""
        own = self.grid.z_grid
        z_grid = slab.part(-1, slab.count).covering(own)
        places = (own.heights[0] - z_grid.heights) / own.thickness
        shares = interpolation_matrix(places, own.count).toarray()
        shares[(z_grid.heights > slab.bottom) & (z_grid.heights < slab.top)] = 0
        shares[abs(z_grid.heights - own.centre) > own.top - own.centre] = 0
        return CoarseVolume(
            np.tensordot(shares, self.picture, 1), replace(self.grid, z_grid=z_grid)
        )


class Appearance(NamedTuple):
    """How an image looks, in pixels and over its object's attenuation."""

    # The median over its edges of their squared curvature over their squared slope. It is near 1
    # for edges that are sharper than a pixel, and near 0.4 for those of a clinical CT.
    sharpness: float
    detail: float  # its total variation over its mass, which is large for walls and texture
    contrast: float  # the mean of its values weighted by their squares, which is large for metal


class Traits(NamedTuple):
    """What a volume shows of its object, where a row of the detector cannot."""

    attenuation: float
    appearance: Appearance


@dataclass(frozen=True, eq=False)
class Shared:
    """What a slab is handed. Whatever is None, it finds for itself."""

    row: Row | None = None  # a typical one, which sets the parameters
    attenuation: float | None = None  # the object's typical value in that row
    traits: Traits | None = None  # on an arbitrary trajectory
    outside: CoarseVolume | None = None

    def thinned(self, views: NDArray, count: int) -> Self:
        """Return that for a slab which keeps only these of its ``count`` ``views``."""
        if (row := self.row) is None:
            return self
        if not isinstance(path := row.geometry, PathRow):
            return replace(self, row=row.take(views), attenuation=None)
        share = path.views_per_point / path.views * len(views) / count  # its path may be longer
        return replace(self, row=row.with_geometry(replace(path, seen_share=share)))


NOTHING_SHARED = Shared()


class Subproblem(NamedTuple):
    """A slab as a method takes it."""

    rays: Rays
    shared: Shared
