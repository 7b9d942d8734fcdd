"""A scan whose data stays in its files until slices are asked for."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol._activity import activity
from odl_caol._checks import whole
from odl_caol._display import Shown
from odl_caol._files import named
from odl_caol._memory import fits_in_memory
from odl_caol.ct.calibration.calibration import Calibration
from odl_caol.ct.calibration.coarse import CoarseCopies
from odl_caol.ct.data.findings import summary, warn_of
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.data.source import SLICE, VIEW, Source
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.loading.scan import Scan, as_scan
from odl_caol.ct.loading.settling import (
    ImageRequest,
    mended,
    settled,
)
from odl_caol.ct.preprocess import counts
from odl_caol.ct.preprocess.binning import binned
from odl_caol.ct.preprocess.centre import SAMPLE_SLICES, sample_rows
from odl_caol.ct.preprocess.defects import NO_USABLE_RAY
from odl_caol.kernels.runtime import thread_count, thread_map

SLAB_BYTES = 16e6  # of stored values
BLOCK_BYTES = 1 << 28  # of a thicker slab, at once
BYTES_PER_RAY = 100  # while one slice is checked and repaired
KEPT_BYTES_PER_RAY = 15
LESS_MEMORY = "Take a part with --slices, --bin or data.crop."


@dataclass(frozen=True)
class StoredSlab:
    """Slices that can be sent to a worker, which reads them itself."""

    header: Slab
    source: Source
    binning: int

    def take(self, views: NDArray) -> "StoredSlab":
        """Return some of the views, in the order of the file."""
        return StoredSlab(self.header.take(views), self.source.take(VIEW, views), self.binning)

    def slices(self) -> Iterator[Slab]:
        """Read the slab, and yield its slices one by one."""
        count, panel, whole = len(self.source.values), self.header, self.source.averaged()
        if panel.geometry.is_free:  # its rows are all judged alike
            panel = panel.changed(geometry=panel.geometry.mid_plane)

        def prepared(first: int) -> list[Slab]:
            stop = min(first + self.binning, count)
            readings = counts.read(source.take(SLICE, slice(first - start, stop - start)))
            header = panel.centred_on(first, stop, count)
            return binned(mended(header, readings, names_rows=False), self.binning).slices()

        row = whole.values.size // count * whole.values.dtype.itemsize
        block = max(BLOCK_BYTES // row, min(whole.values.chunks[SLICE], count), 1)
        block, at_once = self.binning * math.ceil(block / self.binning), thread_count()
        for start in range(0, count, block):
            source = whole.take(SLICE, slice(start, start + block)).loaded()
            firsts = range(start, min(start + block, count), self.binning)
            for done in range(0, len(firsts), at_once):
                yield from itertools.chain(*thread_map(prepared, firsts[done : done + at_once]))


@dataclass(frozen=True, eq=False, repr=False)
class LazyScan(Shown):
    """What `open_scan` returns: a scan that `reconstruct` reads slab by slab.

    Its `shape` needs no data. An automatic centre of rotation is found from a few slices, when
    `geometry`, `image_shape` or `pixel_size` is first used.
    """

    source: Source
    _header: Slab
    _image: ImageRequest
    is_stack: bool
    name: str
    description: str  # all that the scan file says
    angle_key: str
    rows: range  # of the file, which the source holds
    binning: int = 1

    def __repr__(self) -> str:
        return f"LazyScan({self.name!r}, shape={self.shape})"

    @property
    def slice_count(self) -> int:
        """The number of the sinogram's slices, which are the detector's rows."""
        return math.ceil(len(self.rows) / self.binning)

    @property
    def volume_slices(self) -> int:
        """The number of the image's slices."""
        return self.outline.z_grid.count if self.outline.z_grid else self.slice_count

    @property
    def shape(self) -> tuple[int, ...]:
        """The sinogram's shape: ``(views, cells)`` or ``(slices, views, cells)``."""
        _, views, cells = self.source.values.shape
        return (self.slice_count, views, cells // self.binning)[not self.is_stack :]

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The scan file, and then every file that is read for it."""
        return self._header.inputs

    @cached_property
    def outline(self) -> Slab:
        """A stack of no slices, with what the scan file says of the geometry and the image."""
        return self._binned(self._header)

    @cached_property
    def header(self) -> Slab:
        """The `outline` once a sample of the data has been checked, and has given the centre."""
        return self._binned(self._settled)

    def _binned(self, header: Slab) -> Slab:
        lacking = -len(self.rows) % self.binning  # rows of the last slice
        elevation = header.elevation - lacking * header.row_step / 2
        return binned(header.changed(elevation=elevation), self.binning)

    @property
    def _centred(self) -> Slab:
        is_open = self._header.geometry.centre_is_unknown or self._header.unknown
        return self.header if is_open else self.outline

    @property
    def geometry(self) -> ScanGeometry:
        """The scanner."""
        return self._centred.geometry

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of a slice's image."""
        return self._centred.image_shape

    @property
    def pixel_size(self) -> float:
        """In mm."""
        return self._centred.pixel_size

    def select(self, slices: slice | int | None = None, binning: int = 1) -> "LazyScan":
        """Return some of the detector's rows, with ``binning`` rows and cells joined into one.

        Of a cone beam, ``slices`` are those of the volume, and the rows that see them are read.
        """
        wanted, z_grid = slice(None) if slices is None else slices, self._header.z_grid
        count, factor = (
            z_grid.count if z_grid else len(self.rows),
            self.binning * whole("binning", binning),
        )
        if not isinstance(wanted, slice):
            index = whole("slices", wanted, -count)
            wanted = slice(index, index + 1 or None)
        places = range(count)[wanted]
        if not places or places.step < 0 or max(wanted.stop or 0, -(wanted.start or 0)) > count:
            text = f"{'' if wanted.start is None else wanted.start}:{wanted.stop or ''}"
            raise ValueError(f"the slices {text} are no rising range within the scan's 0:{count}")
        if z_grid is not None:
            if places.step > 1:
                raise ValueError(
                    f"a cone beam's slices are neighbours, so no step of {places.step}"
                )
            # A last row that joins fewer would lie at another height than the geometry has it.
            whole_bins = self._of_rows(slice(len(self.rows) // factor * factor or None))
            header = whole_bins._header.changed(z_grid=z_grid.part(places.start, places.stop))
            if header.geometry.is_free:
                header = header.changed(whole_z_grid=header.whole_z_grid or z_grid)
            return replace(whole_bins, _header=header, binning=factor)
        return replace(self._of_rows(wanted), binning=factor)

    def _of_rows(self, wanted: slice) -> "LazyScan":
        count = len(self.rows)
        places = range(count)[wanted]
        header = self._header.centred_on(places[0], places[-1] + 1, count)
        pitch, tilt = (
            header.row_pitch and header.row_pitch * places.step,
            header.axis_tilt * places.step,
        )
        return replace(
            self,
            source=self.source.take(SLICE, wanted),
            _header=header.changed(row_pitch=pitch, axis_tilt=tilt),
            rows=self.rows[wanted],
        )

    def with_offset(self, detector_offset: float) -> "LazyScan":
        """Return the scan with another centre of rotation, in the file's own cells."""
        if self._header.geometry.is_free:
            raise ValueError("on a free path, give the centre of rotation in the scan file")
        return replace(self, _header=self._header.with_offset(detector_offset))

    def with_one_flat(self) -> "LazyScan":
        """Return the scan with the mean of its flat fields, and none interpolated in time."""
        return replace(self, source=self.source.with_one_flat())

    def describe(self, view_step: int = 1) -> str:
        """Return one line on the views, the angles, the cells and the slices."""
        degrees = np.sort(np.degrees(self.outline.geometry.angles))[
            :: whole("the view step", view_step)
        ]
        slices = f"{self.slice_count} slice{'s' * (self.slice_count > 1)}"
        rows = f" (rows {self.rows.start}:{self.rows[-1] + 1})" if self.is_stack else ""
        span, geometry = (
            f"from {degrees[0]:.5g} to {degrees[-1]:.5g} degrees",
            self.outline.geometry,
        )
        if self.outline.z_grid:
            slices = f"{self.slice_count} rows of a {geometry.detector} beam"
            rows = f", for {self.volume_slices} slices"
        span = "on a free path" if geometry.is_free else span
        return (
            f"{len(degrees)} views {span}, {self.shape[-1]} cells, {slices}{rows}"
        ) + f", binned by {self.binning}" * (self.binning > 1)

    @property
    def slab_slices(self) -> int:
        """How many slices are read at once."""
        values = self.source.values
        row = values.size // len(values) * values.dtype.itemsize
        return max(1, int(SLAB_BYTES / row / self.binning))

    @property
    def _sample_rays(self) -> int:
        return math.prod(self.source.values.shape[1:]) * max(
            self.binning, min(len(self.rows), SAMPLE_SLICES)
        )

    @property
    def bytes_to_read(self) -> float:
        """The memory that reading a slab takes, with what is kept of the sample."""
        chunks = sum(math.prod(one.chunks) * one.dtype.itemsize for one in self.source.arrays())
        return 2 * chunks + 2 * SLAB_BYTES + KEPT_BYTES_PER_RAY * self._sample_rays

    @property
    def bytes_to_sample(self) -> float:
        """The memory that checking and repairing a sample of the rows takes."""
        rays = math.prod(self.source.values.shape[1:])
        return self.bytes_to_read + BYTES_PER_RAY * rays + KEPT_BYTES_PER_RAY * self._sample_rays

    @cached_property
    def _sampled(self) -> Source:
        return self.source.take(SLICE, sample_rows(len(self.rows))).loaded()

    def rows_at(self, indices: NDArray) -> list[Slab]:
        """Read some slices at once, since a compressed file costs as much for one as for all."""
        header, count = self._settled.changed(inputs=()), len(self.rows)
        if header.geometry.is_free:
            header = header.changed(geometry=header.geometry.mid_plane)
        bins = [
            np.arange(first, min(first + self.binning, count)) for first in self.binning * indices
        ]
        is_read = np.array_equal(rows := np.concatenate(bins), sample_rows(count))
        source = self._sampled if is_read else self.source.take(SLICE, rows).loaded()
        slabs = (
            StoredSlab(
                header.centred_on(int(one[0]), int(one[-1]) + 1, count),
                source.take(SLICE, rows.searchsorted(one)),
                self.binning,
            )
            for one in bins
        )
        return [row for slab in slabs for row in slab.slices()]

    @cached_property
    def _settled(self) -> Slab:
        fits_in_memory(f"reading a scan of shape {self.shape}", self.bytes_to_sample, LESS_MEMORY)
        rows = sample_rows(len(self.rows))
        with named(self.name), activity("reading a sample of the rows"):
            readings = counts.read(self._sampled, check=True)
            sample = mended(self._header, readings)
            if len(rows) == len(self.rows) and not sample.weights.any():
                raise ValueError(f"the data has {NO_USABLE_RAY}")
            panel = CoarseCopies.of(self._header, len(self.rows), self._read)
            return settled(panel, (sample, rows, len(self.rows)), self._image, self.angle_key)

    def _read(self, rows: NDArray, views: NDArray) -> Slab:
        readings = counts.read(self.source.take(SLICE, rows).take(VIEW, views).loaded())
        return mended(self._header.take(views), readings)

    @property
    def panel(self) -> CoarseCopies:
        """What gives coarse copies of the file's own rows and cells."""
        return CoarseCopies.of(self._settled, len(self.rows), self._read)

    def with_header_settled(self) -> "LazyScan":
        """Return the scan with all that is "auto" found, which reads a sample of its data."""
        return replace(self, _header=self._settled)

    def with_shifted_rows(self) -> "LazyScan":
        """Return the scan whose automatic centre is that of single rows, and implies no roll."""
        is_implied = "lean" in self._header.automatic
        return (
            replace(self, _header=self._header.changed(unknown=frozenset())) if is_implied else self
        )

    def slabs(
        self, wanted: list[range], scratch: Iterator[Path] | None = None
    ) -> Iterator[StoredSlab]:
        """Yield a slab for each range of slices. ``scratch`` names files for `Source.regrouped`."""
        header, source, factor = self._settled.changed(inputs=()), self.source, self.binning
        if scratch is not None and len(wanted) > 1:
            source = source.regrouped(factor * max(map(len, wanted)), scratch)
        for part in wanted:
            first, stop = factor * part.start, min(factor * part.stop, len(self.rows))
            own = header.centred_on(first, stop, len(self.rows))
            yield StoredSlab(own, source.take(SLICE, slice(first, stop)), factor)

    def middle_slice(self) -> Scan:
        """Read the middle slice alone; of a cone beam, the row nearest to the mid-plane.

        No row of a free path is a slice, so there it is the volume's middle one, with all rows.
        """
        geometry, index = self.outline.geometry, self.slice_count // 2
        if geometry.is_free and self._header.z_grid:
            return self.select(self._header.z_grid.count // 2).load()
        if isinstance(geometry, ConeGeometry):
            index = int(np.abs(geometry.heights).argmin())
        part = self._of_rows(slice(index * self.binning, (index + 1) * self.binning))
        part = replace(part, _header=part._header.changed(unknown=frozenset()))
        return part._loaded(range(1)).slices()[0]

    def load(self) -> Scan:
        """Read all slices; of a cone beam, all rows that see them."""
        outline, rows = self.outline, range(self.slice_count)
        if isinstance(outline.geometry, ConeGeometry) and outline.z_grid:
            z_grid, radius = (
                outline.z_grid,
                outline.pixel_size * math.hypot(*outline.image_shape) / 2,
            )
            rows = outline.geometry.rows_seeing(z_grid.bottom, z_grid.top, radius) or rows
            reach = Calibration().reach(self.header, self.slice_count)
            rows = range(max(rows.start - reach, 0), min(rows.stop + reach, self.slice_count))
        return self._loaded(rows)

    def _loaded(self, rows: range) -> Scan:
        shape = (len(rows), *self.shape[-2:])[not self.is_stack :]
        stored = sum(one.size * one.dtype.itemsize for one in self.source.arrays())
        size = self.bytes_to_sample + stored * len(rows) / self.slice_count + 8 * math.prod(shape)
        advice = f"{LESS_MEMORY} With open_scan and reconstruct(out=), any size streams."
        fits_in_memory(f"loading a scan of shape {shape}", size, advice)
        header, findings = self.header.centred_on(rows.start, rows.stop, self.slice_count), {}
        sinogram, weights = (np.empty(shape, np.float32) for _ in range(2))
        with named(self.name):
            (slab,) = self.slabs([rows])
            for index, one in enumerate(slab.slices()):
                place = index if self.is_stack else ...
                sinogram[place], weights[place] = one.sinogram, one.weights
                findings[self.rows[rows[index] * self.binning]] = one.findings
                header = header.changed(noise_model=one.noise_model)
            if not weights.any():
                raise ValueError(f"the data has {NO_USABLE_RAY}")
        own = summary(findings, header.row_name) if self.is_stack else findings[0]
        warn_of(found := (*header.findings, *own))
        return as_scan(header.changed(sinogram=sinogram, weights=weights, findings=found))
