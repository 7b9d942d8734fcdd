"""Cutting a volume into overlapping slabs that fit the memory."""

import math
from dataclasses import dataclass

from odl_caol._memory import available_memory, fits_in_memory
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.grids import Layers
from odl_caol.ct.methods.method import FilteredBackProjection, Method
from odl_caol.ct.methods.model import describe_job
from odl_caol.ct.preprocess.binning import binned

MARGIN = 4  # slices on each side of a slab, which are solved and dropped
STACK_SLABS = (48, 32, 16)  # with their margins; these fill the vector lanes
THINNEST_CONE_SLAB, CONE_SLAB_OF_A_WORKER = 8, 48
# A slab takes no more than this, and no more than that share of what is free.
SLAB_MEMORY, SHARE_OF_MEMORY = 6e9, 0.7


@dataclass(frozen=True)
class Part:
    """A slab: the image's slices that it gives, those that it solves, and the rows it reads."""

    kept: range
    solved: range
    rows: range


@dataclass(frozen=True)
class Partition:
    """The slabs of a scan with so many rows, for a method."""

    header: Slab
    rows: int
    method: Method

    @property
    def layers(self) -> Layers:
        """The whole volume's slices."""
        header = self.header
        return header.layers or Layers(self.rows, header.slice_spacing or header.pixel_size)

    @property
    def _margin(self) -> int:
        return 0 if isinstance(self.method, FilteredBackProjection) else MARGIN

    @property
    def _radius(self) -> float:
        corner = math.hypot(*self.header.image_shape) * self.header.pixel_size / 2
        geometry = self.header.geometry
        return corner if geometry.centre_is_unknown else min(corner, geometry.field_radius)

    def _parts(self, size: int) -> list[Part]:
        count, geometry, parts = self.layers.count, self.header.geometry, []
        for first in range(0, count, size):
            kept = range(first, min(first + size, count))
            rows = solved = range(
                max(first - self._margin, 0), min(kept.stop + self._margin, count)
            )
            if isinstance(geometry, ConeGeometry):
                layers = self.layers.part(solved.start - 1, solved.stop + 1)
                rows = geometry.rows_seeing(layers.bottom, layers.top, self._radius)
            parts.append(Part(kept, solved, rows))
        return parts

    def _bytes(self, size: int) -> float:
        """Return the memory for the largest slab, if the object is as long as its rays reach."""
        geometry, most = self.header.geometry, 0.0
        for part in self._parts(size):
            count = len(part.solved)
            if isinstance(geometry, ConeGeometry) and part.rows and self._margin:
                low, high = geometry.reach(slice(part.rows.start, part.rows.stop), self._radius)
                count = max(count, math.ceil((high - low) / self.layers.thickness))
            slab = self.header.changed(layers=self.layers.part(0, count))
            most = max(most, self.method.bytes_needed(slab, len(part.rows)))
        return most

    def _sizes(self, workers: int) -> list[int]:
        """Return the numbers of kept slices to try, from the best to the least."""
        count = self.layers.count
        if not isinstance(self.header.geometry, ConeGeometry):
            totals = STACK_SLABS if self._margin else STACK_SLABS[-1:]
            return [count if count <= total else total - 2 * self._margin for total in totals]
        cuts, sizes = max(1, min(workers, count // CONE_SLAB_OF_A_WORKER)), [count]
        while sizes[-1] > THINNEST_CONE_SLAB or len(sizes) == 1:
            sizes.append(math.ceil(count / cuts))
            cuts = math.ceil(1.4 * cuts)
        return sizes[1:]

    def parts(self, besides: float, workers: int = 1) -> list[Part]:
        """Return the slabs, or refuse if the thinnest does not fit beside so many other bytes."""
        free, sizes = available_memory() / workers - besides, self._sizes(workers)
        limit = min(SLAB_MEMORY, SHARE_OF_MEMORY * free)
        size = next((one for one in sizes if self._bytes(one) <= limit), sizes[-1])
        if workers == 1 and (needed := self._bytes(size)) > free:
            job = describe_job(self.header.geometry, self.header.changed(layers=self.layers).grid)
            fits_in_memory(f"a slab of {job}", needed + besides, self._advice(free))
        return self._parts(size)

    def _advice(self, free: float) -> str:
        for factor in range(2, min(17, self.header.geometry.cells // 2)):
            smaller = Partition(
                binned(self.header, factor), math.ceil(self.rows / factor), self.method
            )
            if smaller._bytes(smaller._sizes(1)[-1]) <= SHARE_OF_MEMORY * free:
                return f"It would fit with --bin {factor}."
        return "Take a part with data.crop."
