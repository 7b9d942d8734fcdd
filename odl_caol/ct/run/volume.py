"""One slab of a volume, from its rows to its checked slices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from odl_caol.ct.data.findings import Finding, summary
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.methods.method import SliceResult
from odl_caol.ct.methods.problem import StepCallback
from odl_caol.ct.preprocess.corrections import corrected
from odl_caol.ct.preprocess.lazy import StoredSlab
from odl_caol.ct.preprocess.panel import corrected_together
from odl_caol.ct.run.diagnosis import FAR_TOO_LARGE, unexplained
from odl_caol.ct.run.partition import Part
from odl_caol.ct.run.rows import CLEAR_SHARE, mass_of, typical_index
from odl_caol.ct.run.second_look import misfit_of, solved
from odl_caol.ct.run.settings import Settings
from odl_caol.ct.run.slabs import Finished
from odl_caol.ct.run.slice import last_check, with_misfit
from odl_caol.kernels.runtime import single_threaded_blas

NEGLIGIBLE_SHIFT = 0.05  # cells


def _joined(header: Slab, rows: list[Slab]) -> Slab:
    """Return corrected rows as one slab, all with its centre of rotation."""
    slab = header.changed(sinogram=header.sinogram[:0], weights=header.weights[:0])
    sinogram, weights = (
        np.array([getattr(row, name) for row in rows]) for name in ("sinogram", "weights")
    )
    geometry = slab.geometry.unreversed().with_angles(rows[0].geometry.angles)
    variances = np.zeros((len(rows), geometry.cells))
    for index, row in enumerate(rows):
        variances[index] = 0 if row.offset_variances is None else row.offset_variances
        if abs(shift := geometry.detector_offset - row.geometry.detector_offset) > NEGLIGIBLE_SHIFT:
            sinogram[index] = scipy.ndimage.shift(row.sinogram, (0, shift), mode="nearest")
            weights[index] = scipy.ndimage.shift(row.weights, (0, shift), order=0)
            variances[index] = scipy.ndimage.shift(variances[index], shift, order=1)
    usable = np.flatnonzero(weights.any(axis=(1, 2)))
    for index in set(range(len(rows))) - set(usable.tolist()) if len(usable) else ():
        sinogram[index] = sinogram[usable[np.abs(usable - index).argmin()]]  # for FDK and the start
    return slab.changed(
        sinogram=sinogram,
        weights=weights,
        geometry=geometry,
        offset_variances=variances if variances.any() else None,
        axis_tilt=0.0,
        beam_hardening=(),
    )


@dataclass(frozen=True)
class VolumeJob:
    """The reconstruction of a slab's slices as one problem, or by one pass of FBP.

    ``header`` has the geometry of its rows and the layers that it solves, and ``row_numbers`` are
    those of the file. ``checked`` are the rows that get the slower checks.
    """

    part: Part
    header: Slab
    slab: Slab | StoredSlab | None
    row_numbers: range
    settings: Settings
    view_step: int
    checked: range
    has_close_rows: bool

    def _corrected(self, settings: Settings) -> tuple[list[Slab], dict[int, Slab]]:
        """Return the corrected rows, and by their index some as they came."""
        rows = [
            row.every_nth_view(self.view_step).in_order()
            for row in (self.slab.slices() if self.slab else [])
        ]
        as_they_came = {i: row for i, row in enumerate(rows) if self.part.rows[i] in self.checked}
        how = settings.wanted_corrections, settings.method == "fbp"
        if self.has_close_rows and rows:
            return corrected_together(rows, self._typical(rows).height, *how), as_they_came
        return [corrected(row, *how) for row in rows], as_they_came

    def _typical(self, rows: list[Slab]) -> Slab:
        """Return the typical row of all slabs, or of these rows if that missed the object."""
        row, own = self.header.typical_row, rows[typical_index(rows)]
        return own if row is None or mass_of(row) < CLEAR_SHARE**2 * mass_of(own) else row

    def _with_typical_row(self, slab: Slab, rows: list[Slab], settings: Settings) -> Slab:
        """Return the slab with the corrected row that sets its parameters."""
        if (row := self._typical(rows)) is self.header.typical_row:
            row = corrected(row.every_nth_view(self.view_step), settings.wanted_corrections)
        return slab.changed(typical_row=row)

    def _solve(
        self, settings: Settings, callback: StepCallback | None
    ) -> tuple[SliceResult, list[tuple[Finding, ...]]]:
        """Return the slab's result, and each row's findings."""
        rows, as_they_came = self._corrected(settings)
        findings = [row.findings for row in rows]
        if not any(row.weights.any() for row in rows):
            return SliceResult(
                np.zeros((len(self.part.solved), *self.header.image_shape), "f4")
            ), findings
        slab = _joined(self.header, rows)
        slab = slab if settings.method == "fbp" else self._with_typical_row(slab, rows, settings)
        checked = {index: (rows[index], row) for index, row in as_they_came.items()}
        del rows
        slab, result, strays = solved(slab, settings, callback)
        for index, finding in strays.items():
            findings[index] += (finding,)
        if not isinstance(slab.geometry, ConeGeometry):
            result.picture[~slab.weights.any(axis=(1, 2))] = 0  # it would be made up
        misfit = misfit_of(result, settings)
        found = list[Finding]()
        for index, pair in checked.items():
            found += (
                news := last_check(*pair, misfit, settings, True) if pair[0].weights.any() else ()
            )
            findings[index] += news
        if not found and settings.wanted_corrections.checks and (misfit or 0) > FAR_TOO_LARGE:
            findings[len(findings) // 2] += (unexplained(misfit or 0),)
        return replace(result, parameters=with_misfit(result, misfit), residual=None), findings

    def results(self, callback: StepCallback | None = None) -> Iterator[Finished]:
        """Yield the kept slices."""
        settings, part = self.settings.resolved(), self.part
        with single_threaded_blas():
            result, findings = self._solve(settings, callback)
        if is_cone := isinstance(self.header.geometry, ConeGeometry):
            shared = summary(dict(zip(self.row_numbers, findings, strict=True)), "row")
        for index in part.kept:
            picture = result.picture[index - part.solved.start]
            own = (
                shared * (index == part.kept.start)
                if is_cone
                else findings[index - part.rows.start]
            )
            yield index, replace(result, picture=picture, findings=own), settings.backend
