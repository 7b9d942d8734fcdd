"""Coarse copies of a scan's panel, which are small enough to reconstruct many times."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.preprocess.binning import binned

THICKEST_SLICE = 4  # pixels; slices that are farther apart tell little of each other
COARSE_CELLS, FINE_CELLS, FEWEST_ROWS, FEW_VIEWS = 56, 112, 8, 40
ROW_CELLS = 128
ROWS_IN_A_BIN, RAYS_AT_ONCE = 4, 1 << 24


def coarse_row(row: Slab, cells: int = ROW_CELLS, coarsest: float = math.inf) -> Slab:
    """Return a row with at most so many cells, unless its bins would be wider than that."""
    return binned(row, int(min(math.ceil(row.geometry.cells / cells), coarsest)))


@dataclass(frozen=True, eq=False)
class CoarseCopies:
    """A scan of so many rows, what reads some rows and views of it, and the views to use."""

    header: Slab
    rows: int
    read: Callable[[NDArray, NDArray], Slab]
    views: NDArray  # by rising angle

    @classmethod
    def of(cls, header: Slab, rows: int, read: Callable[[NDArray, NDArray], Slab]) -> Self:
        """Return the panel with all its views."""
        return cls(header, rows, read, header.geometry.view_order())

    @classmethod
    def in_memory(cls, scan: Slab) -> Self:
        """Return that of a scan that holds its data."""

        def read(rows: NDArray, views: NDArray) -> Slab:
            rays = np.ix_(rows, views)
            return scan.changed(sinogram=scan.sinogram[rays], weights=scan.weights[rays])

        header = scan.changed(sinogram=scan.sinogram[:0], weights=scan.weights[:0])
        return cls.of(header if scan.is_stack else scan, scan.slice_count, read)

    def factor(self, cells: int) -> int:
        """Return the binning that leaves at most a cube of that side."""
        own = self.header.geometry.cells
        return math.ceil(max(own, (own**2 * self.rows) ** (1 / 3)) / cells)

    @property
    def is_tall(self) -> bool:
        """Whether it has enough neighbouring rows to show what moves across them."""
        header = self.header
        is_close = (header.row_spacing or math.inf) <= THICKEST_SLICE * header.geometry.resolution
        return is_close and self.rows // self.factor(COARSE_CELLS) >= FEWEST_ROWS

    def with_few_views(self) -> Self:
        """Return the panel with as few views as show what they all share."""
        return replace(self, views=self.views[:: max(1, round(len(self.views) / FEW_VIEWS))])

    def copy(self, cells: int) -> Slab:
        """Return the binned data, as it came. Of a tall bin, only a few rows are read."""
        factor, views = self.factor(cells), np.sort(self.views)
        count, each = self.rows // factor, min(factor, ROWS_IN_A_BIN)
        within = np.linspace(0, factor - 1, each).round().astype(int)
        header = self.header.centred_on(0, count * factor, self.rows).take(views)
        step, bins = max(1, RAYS_AT_ONCE // (each * len(views) * header.geometry.cells)), []
        for first in range(0, count, step):
            starts = factor * np.arange(first, min(first + step, count))
            part = self.read(np.add.outer(starts, within).ravel(), views)
            pairs = zip(
                *(np.split(one, len(starts)) for one in (part.sinogram, part.weights)), strict=True
            )
            bins += [binned(header.changed(sinogram=y, weights=w), factor) for y, w in pairs]
        rays = {
            name: np.concatenate([getattr(one, name) for one in bins])
            for name in ("sinogram", "weights")
        }
        return bins[0].changed(**rays, noise_model=part.noise_model, findings=())
