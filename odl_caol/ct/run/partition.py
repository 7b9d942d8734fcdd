"""Cutting a scan into overlapping slabs that fit the memory."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from odl_caol._memory import available_memory, fits_in_memory
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.grids import Grid, ZGrid
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.ct.methods.method import FilteredBackProjection, Method
from odl_caol.ct.methods.model import describe_job
from odl_caol.ct.methods.path_extent import with_reached_grid
from odl_caol.ct.preprocess.binning import binned
from odl_caol.ct.run.stand_in import FEWEST_CELLS

BYTES_PER_SPARE_RAY = 32
MARGIN = 4  # slices on each side of a slab, which are solved and dropped
STACK_SLABS = (48, 32, 16)  # with their margins; these fill the vector lanes
THINNEST_CONE_SLAB, CONE_SLAB_OF_A_WORKER = 8, 48
# A slab takes no more than this, and no more than that share of what is free. FDK gains little
# from more than a half of it.
SLAB_MEMORY, SHARE_OF_MEMORY, FDK_SHARE = 6e9, 0.7, 0.5
SHARE_OF_DEVICE = 0.3  # less, since a GPU also holds the filters' codes and a finer detector
FEWEST_VIEWS_IN_A_PASS = 64  # which still show the rings
SAMPLED_PARTS = 17


@dataclass(frozen=True)
class Part:
    """A slab: the image's slices that it gives, those that it solves, and the rows it reads."""

    kept: range
    solved: range
    rows: range
    header: Slab  # has the geometry of the rows, and the solved slices unless that is one alone
    views: NDArray | None  # of a free path, those that see it
    used: slice  # of the rows; the others are only needed to resample and filter those


@dataclass(frozen=True)
class Room:
    """The bytes that a job may take, and those that reading its rows and a sample of them takes."""

    workers: int = 1
    of_worker: float | None = None  # in place of what this process has
    on_device: float = math.inf
    reading: float = 0.0
    sampling: float = 0.0

    @cached_property
    def free(self) -> float:
        """What is left for a slab."""
        return (available_memory() if self.of_worker is None else self.of_worker) - self.reading


@dataclass(frozen=True)
class Partition:
    """The slabs of a scan with so many rows, for a method. Unless ``is_joint``, each is a slice."""

    header: Slab
    rows: int
    method: Method
    is_joint: bool
    room: Room
    reach: int = 0  # the further rows on each side that a row depends on

    def with_header(self, header: Slab, reach: int | None = None) -> "Partition":
        """Return that of the same scan, once more of it is known."""
        return replace(self, header=header, reach=self.reach if reach is None else reach)

    @property
    def _volume(self) -> Slab:
        header = self.header
        z_grid = header.z_grid or ZGrid(self.rows, header.slice_spacing or header.pixel_size)
        return header.changed(z_grid=replace(z_grid, first=0))

    @property
    def _is_fbp(self) -> bool:
        return isinstance(self.method, FilteredBackProjection)

    @property
    def _margin(self) -> int:
        return MARGIN * (self.is_joint and not self._is_fbp)

    def _views(self, box: Grid) -> NDArray | None:
        """Return those of a free path that a part of the image needs."""
        geometry = self.header.geometry
        if not isinstance(geometry, VectorGeometry) or geometry.is_leaning:
            return None
        # At an end of a helix, fewer than a point needs would not show that they lie on one.
        gaps = abs(geometry.z_ranges(0.0).mean(axis=1) - box.z_grid.centre)
        return np.union1d(geometry.views_seeing(box), gaps.argsort()[: geometry.views_per_point])

    def _part(self, first: int, size: int) -> Part:
        grid = self._volume.grid
        kept = range(first, min(first + size, count := grid.z_grid.count))
        solved = range(max(first - self._margin, 0), min(kept.stop + self._margin, count))
        box = replace(grid, z_grid=grid.z_grid.part(solved.start, solved.stop))
        rows = seeing = self.header.geometry.rows_seeing(box)
        header, views = self.header.changed(z_grid=box.z_grid if self.is_joint else None), None
        if seeing:
            rows = range(max(rows.start - self.reach, 0), min(rows.stop + self.reach, self.rows))
            header, views = header.centred_on(rows.start, rows.stop, self.rows), self._views(box)
        used = slice(seeing.start - rows.start, seeing.stop - rows.start)
        return Part(
            kept, solved, rows, header if views is None else header.take(views), views, used
        )

    def parts(self, size: int) -> list[Part]:
        """Return the slabs that keep so many slices."""
        return [self._part(first, size) for first in range(0, self._volume.volume_slices, size)]

    def sample_parts(self, size: int) -> list[Part]:
        """Return a few of them, from the first to the last."""
        last = (self._volume.volume_slices - 1) // size
        numbers = np.unique(np.linspace(0, last, SAMPLED_PARTS).round().astype(int)).tolist()
        return [self._part(size * number, size) for number in numbers]

    def is_cut_out(self, size: int) -> bool:
        """Return whether a coarse volume stands in for what a slab's rays cross beyond it."""
        geometry = self.header.geometry
        if not (self._margin and isinstance(geometry, ConeGeometry)):
            return False
        if geometry.cells <= FEWEST_CELLS:  # too small to have a coarse copy
            return False
        if size < self._volume.volume_slices:
            return True
        part = self._part(0, size)
        return self.method.bytes_needed(self.as_solved(part, False), len(part.rows)) > self._limit

    def as_solved(self, part: Part, is_cut_out: bool) -> Slab:
        """Return a slab's header with its grid, if the object is as long as its rays reach."""
        slab, geometry = part.header, part.header.geometry
        if isinstance(geometry, ConeGeometry) and part.rows and self._margin and not is_cut_out:
            low, high = geometry.reach(slice(None), geometry.radius_of(slab.grid))
            count = max(len(part.solved), math.ceil((high - low) / slab.grid.z_grid.thickness))
            return slab.changed(z_grid=slab.grid.z_grid.part(0, count))
        if isinstance(geometry, VectorGeometry) and part.rows and self._margin:
            return with_reached_grid(slab, geometry)
        return slab

    @property
    def _limit(self) -> float:
        most = SLAB_MEMORY * (FDK_SHARE if self._is_fbp else 1)
        return min(most, SHARE_OF_MEMORY * self.room.free, SHARE_OF_DEVICE * self.room.on_device)

    def _bytes(self, size: int, passes: int) -> float:
        """Return the memory for the largest slab, if it takes its views in so many passes."""
        method, is_cut = self.method, self.is_cut_out(size)
        method = (
            replace(method, passes=passes) if isinstance(method, FilteredBackProjection) else method
        )
        rays, parts = (
            self.header.geometry.views * self.header.geometry.cells,
            self.sample_parts(size),
        )
        most = max(
            method.bytes_needed(self.as_solved(part, is_cut), len(part.rows)) for part in parts
        )
        return most + BYTES_PER_SPARE_RAY * rays / passes * min(2 * self.reach, self.rows)

    def passes(self, size: int) -> int:
        """Return in how many sets FDK takes the views of a slab, each of which is a whole scan."""
        geometry, count = self.header.geometry, 1
        most = (
            geometry.views_per_point // FEWEST_VIEWS_IN_A_PASS * (self._is_fbp and geometry.is_cone)
        )
        while count < most and self._bytes(size, count) > self._limit:
            count = min(math.ceil(1.3 * count), most)
        return count

    def peak_bytes(self, size: int) -> float:
        """Return the most memory that a job of such slabs takes."""
        return max(self._bytes(size, self.passes(size)) + self.room.reading, self.room.sampling)

    def _sizes(self, workers: int) -> list[int]:
        """Return the numbers of kept slices to try, from the best to the least."""
        count = self._volume.volume_slices
        if not self.header.geometry.is_cone:
            totals = (STACK_SLABS if self._margin else STACK_SLABS[-1:]) if self.is_joint else [1]
            return [count if count <= total else total - 2 * self._margin for total in totals]
        if self._margin and self.header.geometry.is_leaning:  # its rays cross all slices
            return [count]
        cuts, sizes = max(1, min(workers, count // CONE_SLAB_OF_A_WORKER)), [count]
        while sizes[-1] > THINNEST_CONE_SLAB or len(sizes) == 1:
            sizes.append(math.ceil(count / cuts))
            cuts = math.ceil(1.4 * cuts)
        return sizes[1:]

    def slab_size(self) -> int:
        """Return how many slices a slab keeps, or refuse if none fits."""
        sizes = self._sizes(self.room.workers)
        least = self._bytes(sizes[-1], self.passes(sizes[-1]))
        if least > self.room.free:
            grid = (self._volume if self.is_joint else self.header).grid
            job = "a slab of " * self.is_joint + describe_job(self.header.geometry, grid)
            fits_in_memory(job, least + self.room.reading, self._advice(), self.room.of_worker)
        fitting = (one for one in sizes if self._bytes(one, self.passes(one)) <= self._limit)
        return next(fitting, sizes[-1])

    def _advice(self) -> str:
        given = self.header.in_file.step
        for factor in range(2, min(17, self.header.geometry.cells // 2)):
            rows = math.ceil(self.rows / factor)
            smaller = replace(self, header=binned(self.header, factor), rows=rows)
            size = smaller._sizes(1)[-1]
            if smaller._bytes(size, smaller.passes(size)) <= SHARE_OF_MEMORY * self.room.free:
                return f"It would fit with --bin {given * factor}."
        return "Check image.size and image.pixel_size, or take a part with data.crop."
