"""Coarse copies of a scan's panel, which are small enough to reconstruct many times."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Measured, Rays, bin_means
from odl_caol.ct.data.setup import THICKEST_SLICE, Setup
from odl_caol.ct.reading.reader import Reader

COARSE_CELLS, FINE_CELLS, FEWEST_ROWS, FEW_VIEWS = 56, 112, 8, 40
ROW_CELLS = 128
COARSEST_ROW = 4  # cells in a bin, beyond which a small jitter would not show
ROWS_IN_A_BIN = 4
Data = TypeVar("Data", bound=Measured)


def coarse_row(row: Data, cells: int = ROW_CELLS, coarsest: float = math.inf) -> Data:
    """Return a row with at most ``cells`` cells, unless more than ``coarsest`` would make a bin."""
    return row.binned(int(min(math.ceil(row.geometry.cells / cells), coarsest)))


@dataclass(frozen=True, eq=False)
class CoarseCopies:
    """A ``reader`` that does not bin, and the ``views`` to use, by rising angle."""

    reader: Reader
    views: NDArray

    @classmethod
    def of(cls, reader: Reader, view_step: int = 1) -> Self:
        """Return the copies of every ``view_step``-th view of a ``reader``."""
        return cls(replace(reader, binning=1), reader.stored.nth_views(view_step))

    @property
    def setup(self) -> Setup:
        """That of the whole panel."""
        return self.reader.stored

    def factor(self, cells: int) -> int:
        """Return the binning that leaves at most a cube with a side of ``cells``."""
        own = self.setup.geometry.cells
        return math.ceil(max(own, (own**2 * self.setup.rows) ** (1 / 3)) / cells)

    @property
    def is_tall(self) -> bool:
        """Whether it has enough neighbouring rows to show what moves across them."""
        setup = self.setup
        is_close = (setup.row_spacing or math.inf) <= THICKEST_SLICE * setup.geometry.resolution
        return is_close and setup.rows // self.factor(COARSE_CELLS) >= FEWEST_ROWS

    def with_few_views(self) -> Self:
        """Return the panel with as few views as show what they all share."""
        return replace(self, views=self.views[:: max(1, round(len(self.views) / FEW_VIEWS))])

    def copy(self, cells: int) -> Rays:
        """Return the data as it came, binned to ``cells``. Of a tall bin, few rows are read."""
        factor, reader = self.factor(cells), self.reader.take(np.sort(self.views))
        count, each = self.setup.rows // factor, min(factor, ROWS_IN_A_BIN)
        within = np.linspace(0, factor - 1, each).round().astype(int)
        rows, bins = reader.read(np.add.outer(factor * np.arange(count), within).ravel()), []
        for _ in range(count):
            some = list(itertools.islice(rows, each))
            values = np.array([row.values for row in some])
            bins.append(bin_means(values, np.array([row.weights for row in some]), factor))
        values, weights = map(np.concatenate, zip(*bins, strict=True))
        setup = reader.stored.whole().of_rows(0, count * factor).binned(factor)
        return Rays(values, weights, setup, noise_model=some[0].noise_model)
