"""What gives a scan's rows when they are asked for. It pickles, so a worker can read for itself."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Rays, Row
from odl_caol.ct.data.setup import Setup
from odl_caol.storage.records import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class Reader:
    """Rows as they are ``stored``, of which ``binning`` make one. ``numbers`` are the file's."""

    stored: Setup
    numbers: range
    is_stack: bool = True
    binning: int = 1

    @cached_property
    def setup(self) -> Setup:
        """That of the rows that it gives."""
        lacking = -self.stored.rows % self.binning  # rows of the last bin
        elevation = self.stored.window.elevation - lacking * self.stored.row_step / 2
        return self.stored.with_window(elevation=elevation).binned(self.binning)

    def read(self, rows: Sequence[int] | NDArray | None = None) -> Iterator[Row]:
        """Yield some rising ``rows``, by default all, as they came but with every ray usable."""
        raise NotImplementedError

    def take(self, views: NDArray) -> Self:
        """Return the reader of some rising ``views``."""
        raise NotImplementedError

    def of_stored_rows(self, wanted: slice) -> Self:
        """Return the reader of the ``wanted`` rows, which are counted before any binning."""
        places = range(self.stored.rows)[wanted]
        setup = self.stored.of_rows(places[0], places[-1] + 1)
        pitch = setup.window.row_pitch
        setup = setup.with_window(row_pitch=pitch and pitch * places.step)
        setup = setup.with_pose(axis_tilt=setup.pose.axis_tilt * places.step)
        return replace(self, stored=replace(setup, rows=len(places)), numbers=self.numbers[wanted])

    def of_rows(self, rows: range) -> Self:
        """Return the reader of some neighbouring ``rows``."""
        return self.of_stored_rows(slice(rows.start * self.binning, rows.stop * self.binning))

    def parts(self, wanted: list[range], scratch: Iterator[Path] | None = None) -> Iterator[Self]:
        """Yield a reader for each range of rows. It may copy the data to ``scratch`` files."""
        return map(self.of_rows, wanted)

    @property
    def selection(self) -> Record:
        """What a result's record says of the rows that were read."""
        return {}

    @property
    def rows_at_once(self) -> int:
        """How many rows are best read together."""
        return 1

    @property
    def bytes_to_read(self) -> float:
        """The memory that reading a slab takes."""
        return 0.0

    @property
    def bytes_to_sample(self) -> float:
        """The memory that checking and repairing a sample of the rows takes."""
        return 0.0

    def check(self) -> Self:
        """Return the reader, unless a sample shows that its data is not what it is said to be."""
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class MemoryReader(Reader):
    """The reader of ``rays`` that have been mended. Its own setup counts, and not theirs."""

    rays: Rays

    @classmethod
    def of(cls, rays: Rays, is_stack: bool = True) -> Self:
        """Return the reader of all of the ``rays``."""
        return cls(stored=rays.setup, numbers=range(rays.setup.rows), is_stack=is_stack, rays=rays)

    def read(self, rows: Sequence[int] | NDArray | None = None) -> Iterator[Row]:
        rays = replace(self.rays, setup=self.stored)
        return map(rays.row, range(self.stored.rows) if rows is None else np.array(rows).tolist())

    def take(self, views: NDArray) -> Self:
        return replace(self, stored=self.stored.take(views), rays=self.rays.take(views))

    def of_stored_rows(self, wanted: slice) -> Self:
        rays = self.rays.of_rows(*wanted.indices(self.stored.rows)[:2])
        return replace(super().of_stored_rows(wanted), rays=rays)
