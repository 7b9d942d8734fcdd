"""The reader of arrays that stay in their files."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import whole
from odl_caol.ct.data.rays import Row
from odl_caol.ct.data.setup import Setup
from odl_caol.ct.data.source import SLICE, VIEW, Source
from odl_caol.ct.preprocess import counts
from odl_caol.ct.preprocess.centre import SAMPLE_SLICES, sample_rows
from odl_caol.ct.reading.mending import mended_bin
from odl_caol.ct.reading.reader import Reader
from odl_caol.kernels.runtime import thread_count, thread_map
from odl_caol.machine.memory import fits_in_memory
from odl_caol.storage.records import Record

SLAB_BYTES = 16e6  # of stored values
BLOCK_BYTES = 1 << 28  # of a thicker slab, at once
BYTES_PER_RAY = 100  # while one slice is checked and repaired
KEPT_BYTES_PER_RAY = 15
LESS_MEMORY = "Take a part with --slices, --bin or data.crop."


@dataclass(frozen=True, eq=False, kw_only=True)
class FileReader(Reader):
    """The reader of a ``source``. Once it is checked, it keeps its `sample_rows` as ``sample``."""

    source: Source
    sample: Source | None = None

    def _loaded(self, rows: NDArray) -> Source:
        """Read stored rows at once, since a compressed file costs as much for one as for all."""
        if self.sample and np.array_equal(rows, sample_rows(self.stored.rows)):
            return self.sample
        is_run = rows[-1] - rows[0] == len(rows) - 1
        return self.source.take(SLICE, slice(rows[0], rows[-1] + 1) if is_run else rows).loaded()

    def _row(self, stack: Setup, source: Source, rows: NDArray, wanted: range) -> Row:
        first = int(rows.searchsorted(wanted.start))
        readings = counts.read(source.take(SLICE, slice(first, first + len(wanted))))
        return mended_bin(stack.of_rows(wanted.start, wanted.stop), readings, self.binning)

    def read(self, rows: Sequence[int] | NDArray | None = None) -> Iterator[Row]:
        factor = self.binning
        wanted = range(self.setup.rows) if rows is None else np.array(rows).tolist()
        bins = [range(self.stored.rows)[factor * one : factor * (one + 1)] for one in wanted]
        most = max(BLOCK_BYTES // self._row_bytes, self.source.values.chunks[SLICE], 1)
        block, at_once = math.ceil(most / factor), thread_count()
        stack = self.stored.as_stack()
        for start in range(0, len(bins), block):
            some = bins[start : start + block]
            stored = np.concatenate(some)
            row_of = partial(self._row, stack, self._loaded(stored), stored)
            for done in range(0, len(some), at_once):
                yield from thread_map(row_of, some[done : done + at_once])

    def take(self, views: NDArray) -> Self:
        source = self.source.take(VIEW, views)
        return replace(self, stored=self.stored.take(views), source=source, sample=None)

    def of_stored_rows(self, wanted: slice) -> Self:
        source = self.source.take(SLICE, wanted)
        return replace(super().of_stored_rows(wanted), source=source, sample=None)

    def parts(self, wanted: list[range], scratch: Iterator[Path] | None = None) -> Iterator[Self]:
        source = self.source
        if scratch is not None and len(wanted) > 1:
            source = source.regrouped(self.binning * max(map(len, wanted)), scratch)
        yield from map(replace(self, source=source).of_rows, wanted)

    def select(self, slices: slice | int | None, binning: int) -> Self:
        """Return the reader for `LazyScan.select`."""
        factor = self.binning * whole("binning", binning)
        wanted, count = slice(None) if slices is None else slices, self.stored.slices
        if not isinstance(wanted, slice):
            index = whole("slices", wanted, -count)
            wanted = slice(index, index + 1 or None)
        places = range(count)[wanted]
        if not places or places.step < 0 or max(wanted.stop or 0, -(wanted.start or 0)) > count:
            text = f"{'' if wanted.start is None else wanted.start}:{wanted.stop or ''}"
            raise ValueError(f"the slices {text} are no rising range within the scan's 0:{count}")
        if (z_grid := self.stored.image.z_grid) is None:
            return replace(self.of_stored_rows(wanted), binning=factor)
        if places.step > 1:
            raise ValueError(f"a cone beam's slices are neighbours, so no step of {places.step}")
        # A last row that joins fewer would lie at another height than the geometry has it.
        whole_bins = self.of_stored_rows(slice(self.stored.rows // factor * factor or None))
        setup = whole_bins.stored.with_image(z_grid=z_grid.part(places.start, places.stop))
        if setup.geometry.is_free:
            setup = setup.with_image(whole_z_grid=setup.image.whole_z_grid or z_grid)
        return replace(whole_bins, stored=setup, binning=factor)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sinogram's: ``(views, cells)`` or ``(rows, views, cells)``."""
        _, views, cells = self.source.values.shape
        rows = math.ceil(self.stored.rows / self.binning)
        return (rows, views, cells // self.binning)[not self.is_stack :]

    @property
    def _row_rays(self) -> int:
        return math.prod(self.source.values.shape[1:])

    @property
    def _row_bytes(self) -> int:
        return self._row_rays * self.source.values.dtype.itemsize

    @property
    def _kept_bytes(self) -> int:
        rows = max(self.binning, min(self.stored.rows, SAMPLE_SLICES))
        return KEPT_BYTES_PER_RAY * self._row_rays * rows

    @property
    def selection(self) -> Record:
        rows = self.numbers
        record: Record = {"rows": [rows.start, rows.stop, rows.step]} if self.is_stack else {}
        return record | {"binning": self.binning} if self.binning > 1 else record

    @property
    def rows_at_once(self) -> int:
        return max(1, int(SLAB_BYTES / self._row_bytes / self.binning))

    @property
    def bytes_to_read(self) -> float:
        chunks = sum(math.prod(one.chunks) * one.dtype.itemsize for one in self.source.arrays())
        return 2 * chunks + 2 * SLAB_BYTES + self._kept_bytes

    @property
    def bytes_to_sample(self) -> float:
        return self.bytes_to_read + BYTES_PER_RAY * self._row_rays + self._kept_bytes

    def check(self) -> Self:
        fits_in_memory(f"reading a scan of shape {self.shape}", self.bytes_to_sample, LESS_MEMORY)
        sample = self._loaded(sample_rows(self.stored.rows))
        counts.check(sample)
        return replace(self, sample=sample)
