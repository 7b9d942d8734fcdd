"""The released members of `Scan` and `LazyScan` that only our own code needed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.frozen import copy_with
from odl_caol.ct.calibration.coarse import CoarseCopies
from odl_caol.ct.compat.fields import FileCells, data_of, fields_of, rays_of, setup_of
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.rays import Row
from odl_caol.ct.data.shared import Shared
from odl_caol.ct.reading.files import FileReader


def of_setup(name: str) -> Any:
    """Return a property of `Scan` that is its setup's."""
    return property(lambda scan: getattr(setup_of(scan), name), doc=f"The setup's ``{name}``.")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScanMembers:
    """What a `Scan` keeps of its `Setup`, and what it takes and offers for earlier programs."""

    keystone: float = 0.0
    elevation: float = 0.0
    unknown: frozenset[str] = frozenset()
    automatic: frozenset[str] = frozenset()
    has_flat: bool = False
    file_cells: FileCells | None = None
    layers: Any = None
    whole_z_grid: Any = None
    was_reversed: bool = False
    noise_model: str = "given"
    offset_variances: NDArray | None = None
    # These have no effect.
    is_levelled: bool = False
    typical_row: Any = None
    surroundings: Any = None
    traits: Any = None
    panel: Any = None

    row_name = property(lambda self: self.geometry.row_name)
    is_plate = of_setup("is_plate")
    row_step = of_setup("row_step")
    middle_height = of_setup("middle_height")
    heights = of_setup("heights")
    upright_offset = of_setup("upright_offset")
    tilt_as_roll = of_setup("tilt_as_roll")
    row_spacing = of_setup("row_spacing")
    centre_z = of_setup("centre_z")
    rows_per_slice = of_setup("rows_per_slice")
    value_range = height = property(lambda self: data_of(self).value_range)

    @property
    def in_file(self: Any) -> FileCells:
        """Where the cells lie in the file."""
        return self.file_cells or FileCells((self.geometry.cells - 1) / 2)

    def changed(self, **changes: Any) -> Self:
        """Return a copy with other fields, which are taken as they are."""
        if "z_grid" in changes:
            changes["layers"] = changes.pop("z_grid")
        for name in changes.keys() - self.__dataclass_fields__.keys():
            raise TypeError(f"a scan has no field {name!r}")
        return copy_with(self, **changes)

    def unbounded(self) -> Self:
        """Return the scan without the bounds that its user gave, but for that at zero."""
        return self.changed(maximum=None, support=None)

    def cell_numbers(self, cells: NDArray) -> list[int]:
        """See `Setup.cell_numbers`."""
        return setup_of(self).cell_numbers(cells)

    def rolled(self, roll_deg: float, upright_offset: float) -> Self:
        """See `Setup.rolled`."""
        return self.changed(**fields_of(setup_of(self).rolled(roll_deg, upright_offset)))

    def stacked(self: Any) -> Any:
        """Return the scan with the axes ``(rows, views, cells)``."""
        return self if self.is_stack else self.changed(**fields_of(rays_of(self)), typical_row=self)

    def centred_on(self, first: int, stop: int, count: int) -> Self:
        """Return the scan with the geometry of the rows ``first:stop``, of ``count`` in all."""
        return self.changed(**fields_of(replace(setup_of(self), rows=count).of_rows(first, stop)))

    def with_free_offsets(self, variances: NDArray) -> Self:
        """See `Rays.with_free_offsets`."""
        return self.changed(**fields_of(data_of(self).with_free_offsets(variances)))

    def with_finding(self: Any, kind: str, message: str, **changes: object) -> Any:
        """Return a `changed` copy that has one more finding."""
        return self.changed(findings=(*self.findings, Finding(kind, message)), **changes)

    def thinned(self: Any, views: NDArray, row: Any) -> Any:
        """Return some of the ``views``, with a typical ``row`` that has as few."""
        few: Any = Shared(rays_of(row).row(0)).thinned(views, self.geometry.views).row
        return self.take(views).changed(typical_row=row.changed(**fields_of(few)))


def _scan_of(header: Any, row: Row) -> Any:
    own = {"findings": row.findings, "row_pitch": header.row_pitch and row.setup.row_pitch}
    return header.changed(**fields_of(row) | own, inputs=())


@dataclass(frozen=True)
class StoredSlab:
    """What `LazyScan.slabs` yields: a reader, and a scan of no rows that describes it."""

    header: Any
    _reader: FileReader

    source = property(lambda self: self._reader.source)
    binning = property(lambda self: self._reader.binning)

    def take(self, views: NDArray) -> "StoredSlab":
        """Return some of the ``views``."""
        return StoredSlab(self.header.take(views), self._reader.take(views))

    def slices(self) -> Iterator[Any]:
        """Read the slab, and yield its slices one by one."""
        return (_scan_of(self.header, row) for row in self._reader.read())


class LazyScanMembers:
    """What a `LazyScan` offers for earlier programs."""

    slab_slices = property(lambda self: self._reader.rows_at_once)
    bytes_to_read = property(lambda self: self._reader.bytes_to_read)
    bytes_to_sample = property(lambda self: self._reader.bytes_to_sample)
    panel = property(lambda self: CoarseCopies.of(self._settled))

    def rows_at(self: Any, indices: NDArray) -> list[Any]:
        """Read some slices at once."""
        return [_scan_of(self._header, row) for row in self._settled.read(np.asarray(indices))]

    def slabs(
        self: Any, wanted: list[range], scratch: Iterator[Path] | None = None
    ) -> Iterator[StoredSlab]:
        """Yield a slab for each range of slices."""
        for reader in self._settled.parts(wanted, scratch):
            yield StoredSlab(self._header.changed(**fields_of(reader.stored)), reader)

    def with_shifted_rows(self: Any) -> Any:
        """Return the scan whose automatic centre is that of single rows, and implies no roll."""
        if "lean" not in self._header.automatic:
            return self
        return replace(self, _header=self._header.changed(unknown=frozenset()))
