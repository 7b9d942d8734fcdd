"""Cutting a scan into overlapping slabs that fit the memory."""

import math
from dataclasses import dataclass, replace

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

BYTES_PER_SPARE_RAY = 32
MARGIN = 4  # slices on each side of a slab, which are solved and dropped
STACK_SLABS = (48, 32, 16)  # with their margins; these fill the vector lanes
THINNEST_CONE_SLAB, CONE_SLAB_OF_A_WORKER = 8, 48
# A slab takes no more than this, and no more than that share of what is free.
SLAB_MEMORY, SHARE_OF_MEMORY = 6e9, 0.7
SHARE_OF_DEVICE = 0.3  # less, since a GPU also holds the filters' codes and a finer detector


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
class Partition:
    """The slabs of a scan with so many rows, for a method. Unless ``is_joint``, each is a slice."""

    header: Slab
    rows: int
    method: Method
    is_joint: bool
    reach: int = 0  # the further rows on each side that a row depends on

    @property
    def _volume(self) -> Slab:
        header = self.header
        z_grid = header.z_grid or ZGrid(self.rows, header.slice_spacing or header.pixel_size)
        return header.changed(z_grid=replace(z_grid, first=0))

    @property
    def _margin(self) -> int:
        return MARGIN * (self.is_joint and not isinstance(self.method, FilteredBackProjection))

    def _views(self, box: Grid) -> NDArray | None:
        """Return those of a free path that a part of the image needs."""
        geometry = self.header.geometry
        if not isinstance(geometry, VectorGeometry) or geometry.is_leaning:
            return None
        # At an end of a helix, fewer than a point needs would not show that they lie on one.
        gaps = abs(geometry.z_ranges(0.0).mean(axis=1) - box.z_grid.centre)
        return np.union1d(geometry.views_seeing(box), gaps.argsort()[: geometry.views_per_point])

    def parts(self, size: int) -> list[Part]:
        """Return the slabs that keep so many slices."""
        grid, parts = self._volume.grid, []
        for first in range(0, count := grid.z_grid.count, size):
            kept = range(first, min(first + size, count))
            solved = range(max(first - self._margin, 0), min(kept.stop + self._margin, count))
            box = replace(grid, z_grid=grid.z_grid.part(solved.start, solved.stop))
            rows = seeing = self.header.geometry.rows_seeing(box)
            if seeing:
                rows = range(
                    max(rows.start - self.reach, 0), min(rows.stop + self.reach, self.rows)
                )
            header = self.header.changed(z_grid=box.z_grid if self.is_joint else None)
            header = header.centred_on(rows.start, rows.stop, self.rows) if rows else header
            views = self._views(box) if rows else None
            header = header if views is None else header.take(views)
            parts.append(
                Part(
                    kept,
                    solved,
                    rows,
                    header,
                    views,
                    slice(seeing.start - rows.start, seeing.stop - rows.start),
                )
            )
        return parts

    def _bytes(self, size: int) -> float:
        """Return the memory for the largest slab, if the object is as long as its rays reach."""
        most, rays = 0.0, self.header.geometry.views * self.header.geometry.cells
        for part in self.parts(size) if self.is_joint else replace(self, rows=1).parts(1):
            slab, geometry = part.header, part.header.geometry
            if isinstance(geometry, ConeGeometry) and part.rows and self._margin:
                low, high = geometry.reach(slice(None), geometry.radius_of(slab.grid))
                count = max(len(part.solved), math.ceil((high - low) / slab.grid.z_grid.thickness))
                slab = slab.changed(z_grid=slab.grid.z_grid.part(0, count))
            elif isinstance(geometry, VectorGeometry) and part.rows and self._margin:
                slab = with_reached_grid(slab, geometry)
            most = max(most, self.method.bytes_needed(slab, len(part.rows)))
        return most + BYTES_PER_SPARE_RAY * rays * min(2 * self.reach, self.rows)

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

    def slab_size(self, besides: float, workers: int, on_device: float) -> int:
        """Return how many slices a slab keeps, or refuse if none fits beside so many bytes."""
        free, sizes = available_memory() / workers - besides, self._sizes(workers)
        limit = min(SLAB_MEMORY, SHARE_OF_MEMORY * free, SHARE_OF_DEVICE * on_device)
        size = next((one for one in sizes if self._bytes(one) <= limit), sizes[-1])
        if workers == 1 and (needed := self._bytes(size)) > free:
            job = describe_job(
                self.header.geometry, (self._volume if self.is_joint else self.header).grid
            )
            fits_in_memory("a slab of " * self.is_joint + job, needed + besides, self._advice(free))
        return size

    def _advice(self, free: float) -> str:
        for factor in range(2, min(17, self.header.geometry.cells // 2)):
            smaller = replace(
                self, header=binned(self.header, factor), rows=math.ceil(self.rows / factor)
            )
            if smaller._bytes(smaller._sizes(1)[-1]) <= SHARE_OF_MEMORY * free:
                return f"It would fit with --bin {factor}."
        return "Take a part with data.crop."
