"""The rows that speak for all of a scan, and the calibration that they and its panel give."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from odl_caol.ct.calibration.calibration import Calibration
from odl_caol.ct.calibration.coarse import CoarseCopies
from odl_caol.ct.calibration.path_checks import path_findings
from odl_caol.ct.calibration.search import Search
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.loading.lazy import LazyScan
from odl_caol.ct.preprocess.corrections import Corrections, is_large_enough
from odl_caol.ct.preprocess.weights import shared_ratio
from odl_caol.ct.run.rows import CLEAR_SHARE, is_volume, mass_of, row_slabs, sampled_rows
from odl_caol.kernels.runtime import single_threaded_blas


@dataclass(frozen=True, eq=False)
class Sample:
    """A scan, of which every so many views are used."""

    scan: Slab | LazyScan
    view_step: int = 1
    _prepared: dict[tuple[object, ...], Slab] = field(default_factory=dict)

    @cached_property
    def rows(self) -> dict[int, Slab]:
        """By index, rows as they came that show the object well. The typical one is the first."""
        return sampled_rows(self.scan)

    def of_all_views(self) -> "Sample":
        """Return the sample of every view, which reads no row again."""
        sample = Sample(self.scan)
        vars(sample)["rows"] = self.rows
        return sample

    @cached_property
    def _header(self) -> Slab:
        return self.scan.header if isinstance(self.scan, LazyScan) else self.scan

    @property
    def panel(self) -> CoarseCopies:
        """What gives coarse copies of the views that are used."""
        scan = self.scan
        panel = scan.panel if isinstance(scan, LazyScan) else CoarseCopies.in_memory(scan)
        return replace(panel, views=panel.views[:: self.view_step])

    def _read(self, rows: range) -> list[Slab]:
        if len(rows) == 1 and rows.start in self.rows:
            return [self.rows[rows.start]]
        return list(next(row_slabs(self.scan, [rows])).slices())

    def prepared_row(self, found: Calibration, wanted: Corrections) -> Slab:
        """Return the typical row, corrected and calibrated, as a 2-D scan."""
        key = found.roll_deg, found.flat, found.curve, found.shifts, found.noise_ratio, wanted
        if key not in self._prepared:
            index, count = next(iter(self.rows)), self.scan.slice_count
            reach = found.reach(self._header, count)
            band = range(max(index - reach, 0), min(index + reach + 1, count))
            rows = [row.every_nth_view(self.view_step).in_order() for row in self._read(band)]
            header = self._header.centred_on(band.start, band.stop, count)
            if header.geometry.is_free:
                header = header.changed(geometry=rows[0].geometry, row_pitch=header.row_step)
            place = slice(index - band.start, index - band.start + 1)
            slab = found.assembled(header, rows := found.corrected(rows, wanted), place)
            self._prepared.clear()
            self._prepared[key] = slab.slices()[0].changed(
                findings=rows[place][0].findings, inputs=()
            )
        return self._prepared[key]

    def _unseen_slices(self) -> tuple[Finding, ...]:
        """Return a finding if the object goes on into slices that no row of a cone sees."""
        geometry, z_grid = self._header.geometry, self._header.z_grid
        if not (isinstance(geometry, ConeGeometry) and z_grid):
            return ()
        low, high = ((z_grid.top - z) / z_grid.thickness for z in geometry.reach(slice(None), 0))
        above, below = np.clip([np.floor(high), np.ceil(low)], 0, z_grid.count).astype(int)
        least = CLEAR_SHARE**2 * mass_of(next(iter(self.rows.values())))
        unseen = [
            f"{slices.start}:{slices.stop}"
            for row, slices in [(0, range(above)), (geometry.rows - 1, range(below, z_grid.count))]
            if len(slices) > 1 and mass_of(self._read(range(row, row + 1))[0]) > least
        ]
        message = f"no row sees the slices {' and '.join(unseen)}, so they do not show the object"
        return (Finding("unseen", message),) * bool(unseen)

    @single_threaded_blas()
    def calibration(self, wanted: Corrections, judges_the_fit: bool) -> Calibration:
        """Return what `Search` finds. A free path is taken as it is given."""
        if self._header.geometry.is_free:
            return Calibration(
                findings=path_findings(self._header, self._raw_row()) * wanted.checks
            )
        search = Search(
            self.panel, self._raw_row, lambda found: self.prepared_row(found, wanted), wanted
        )
        found = search.run(judges_the_fit)
        if wanted.weights and is_volume(self.scan) and is_large_enough(self._raw_row()):
            found = replace(found, noise_ratio=shared_ratio(list(self.rows.values())))
        return replace(
            found, findings=found.findings + (self._unseen_slices() if wanted.checks else ())
        )

    def _raw_row(self) -> Slab:
        return next(iter(self.rows.values())).every_nth_view(self.view_step).in_order()
