"""One slab of a volume, from its rows to its checked slices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from odl_caol.ct.data.findings import Finding, summary
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.methods.method import SliceResult
from odl_caol.ct.methods.model import Residual
from odl_caol.ct.methods.problem import StepCallback
from odl_caol.ct.preprocess.corrections import can_have_rings, corrected
from odl_caol.ct.preprocess.lazy import StoredSlab
from odl_caol.ct.preprocess.stripes import free_stray_cells
from odl_caol.ct.run.diagnosis import FAR_TOO_LARGE, unexplained
from odl_caol.ct.run.partition import Part
from odl_caol.ct.run.rows import CLEAR_SHARE, mass_of, typical_index
from odl_caol.ct.run.settings import Settings, method_of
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
    for index, row in enumerate(rows):
        if abs(shift := geometry.detector_offset - row.geometry.detector_offset) > NEGLIGIBLE_SHIFT:
            sinogram[index] = scipy.ndimage.shift(row.sinogram, (0, shift), mode="nearest")
            weights[index] = scipy.ndimage.shift(row.weights, (0, shift), order=0)
    usable = np.flatnonzero(weights.any(axis=(1, 2)))
    for index in set(range(len(rows))) - set(usable.tolist()) if len(usable) else ():
        sinogram[index] = sinogram[usable[np.abs(usable - index).argmin()]]  # for FDK and the start
    variances = None
    if any(row.offset_variances is not None for row in rows):
        zeros = np.zeros(geometry.cells)
        variances = np.array(
            [zeros if row.offset_variances is None else row.offset_variances for row in rows]
        )
    return slab.changed(
        sinogram=sinogram,
        weights=weights,
        geometry=geometry,
        offset_variances=variances,
        axis_tilt=0.0,
        beam_hardening=(),
    )


def _with_stray_cells_freed(
    slab: Slab, residual: Residual, findings: list[tuple[Finding, ...]]
) -> Slab | None:
    """Return `free_stray_cells` of all rows, or None if none has any. It adds to their findings."""
    if residual.misfit > FAR_TOO_LARGE:
        return None
    known, is_changed = slab.offset_variances, False
    variances = np.zeros(slab.sinogram.shape[::2]) if known is None else known
    for index, row in enumerate(slab.changed(offset_variances=None, findings=()).slices()):
        values, weights = residual.values[index], residual.weights[index]
        if can_have_rings(row) and (freed := free_stray_cells(row, values, weights)):
            variances[index] = variances[index].clip(freed.offset_variances)
            findings[index] += freed.findings
            is_changed = True
    return slab.changed(offset_variances=variances) if is_changed else None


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

    def _corrected(self, settings: Settings) -> tuple[list[Slab], dict[int, Slab]]:
        """Return the corrected rows, and by their index some as they came."""
        rows, as_they_came = list[Slab](), {}
        for index, row in enumerate(self.slab.slices() if self.slab else []):
            row = row.every_nth_view(self.view_step).in_order()
            if self.part.rows[index] in self.checked:
                as_they_came[index] = row
            if row.weights.any():
                row = corrected(row, settings.wanted_corrections, settings.method == "fbp")
            rows.append(row)
        return rows, as_they_came

    def _with_typical_row(self, slab: Slab, rows: list[Slab], settings: Settings) -> Slab:
        """Return the slab with the row that sets its parameters, the same for all slabs."""
        row, own = self.header.typical_row, rows[typical_index(rows)]
        if row is None or mass_of(row) < CLEAR_SHARE**2 * mass_of(
            own
        ):  # the sample missed the object
            return slab.changed(typical_row=own)
        row = row.every_nth_view(self.view_step)
        return slab.changed(typical_row=corrected(row, settings.wanted_corrections))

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
        result = method_of(settings).solve(slab, callback)
        if result.residual and settings.fits_the_data and settings.wanted_corrections.rings:
            if freed := _with_stray_cells_freed(slab, result.residual, findings):
                del result
                result = method_of(settings).solve(freed, callback)
        if not isinstance(slab.geometry, ConeGeometry):
            result.picture[~slab.weights.any(axis=(1, 2))] = 0  # it would be made up
        misfit = result.residual.misfit if result.residual and settings.fits_the_data else None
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
