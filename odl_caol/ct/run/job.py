"""Some slabs of a scan, from their rows to their checked slices."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.findings import Finding, summary
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.methods.method import Solution
from odl_caol.ct.methods.schedules import StepCallback
from odl_caol.ct.preprocess.corrections import corrected, is_large_enough
from odl_caol.ct.preprocess.lazy import StoredSlab
from odl_caol.ct.preprocess.panel import corrected_together
from odl_caol.ct.preprocess.stray_cells import free_stray_cells
from odl_caol.ct.preprocess.stripes import STEP_VIEWS
from odl_caol.ct.run.diagnosis import FAR_TOO_LARGE, SUSPICIOUS, diagnose, unexplained
from odl_caol.ct.run.partition import Part
from odl_caol.ct.run.rows import CLEAR_SHARE, mass_of, typical_index
from odl_caol.ct.run.settings import Settings, method_of
from odl_caol.ct.run.sinks import SliceRecord
from odl_caol.kernels.arrays import to_numpy
from odl_caol.kernels.runtime import single_threaded_blas
from odl_caol.solvers.bpegm import History

NEGLIGIBLE_SHIFT = 0.05  # cells
Finished = tuple[int, NDArray, SliceRecord, History]  # a slice's index, and its picture


def joined(header: Slab, rows: list[Slab]) -> Slab:
    """Return rows that are `Slab.in_order` as one slab, with the middle's centre of rotation."""
    sinogram, weights = (
        np.array([getattr(row, name) for row in rows]) for name in ("sinogram", "weights")
    )
    centre = (rows[0].geometry.detector_offset + rows[-1].geometry.detector_offset) / 2
    geometry = header.geometry.unreversed().with_angles(rows[0].geometry.angles)
    variances = np.zeros((len(rows), geometry.cells))
    for index, row in enumerate(rows):
        variances[index] = 0 if row.offset_variances is None else row.offset_variances
        if abs(shift := centre - row.geometry.detector_offset) > NEGLIGIBLE_SHIFT:
            sinogram[index] = scipy.ndimage.shift(row.sinogram, (0, shift), mode="nearest")
            weights[index] = scipy.ndimage.shift(row.weights, (0, shift), order=0)
            variances[index] = scipy.ndimage.shift(variances[index], shift, order=1)
    usable = np.flatnonzero(weights.any(axis=(1, 2)))
    for index in set(range(len(rows))) - set(usable.tolist()) if len(usable) else ():
        sinogram[index] = sinogram[usable[np.abs(usable - index).argmin()]]  # for FDK and the start
    return header.changed(
        sinogram=sinogram,
        weights=weights,
        geometry=replace(geometry, detector_offset=centre),
        offset_variances=variances if variances.any() else None,
        was_reversed=rows[0].was_reversed,
        axis_tilt=0.0,
        beam_hardening=(),
    )


@dataclass(frozen=True)
class Job:
    """Work that can be sent to a worker: ``parts`` that take the rows of ``source`` in turn.

    ``row_numbers`` are those of the file, and the rows of the ``sample`` get the slower checks.
    """

    parts: list[Part]
    source: Slab | StoredSlab | None
    settings: Settings
    view_step: int
    row_numbers: range
    sample: range
    has_close_rows: bool

    def _corrected(self, rows: list[Slab], header: Slab) -> tuple[list[Slab], Slab | None]:
        """Return the corrected rows, and the row that sets their parameters."""
        how = self.settings.wanted_corrections, self.settings.method == "fbp"
        shared, own = header.typical_row, rows[typical_index(rows)]
        if shared is not None and mass_of(shared) < CLEAR_SHARE**2 * mass_of(own):
            shared = None  # it missed the object
        if self.has_close_rows:
            rows = corrected_together(rows, (shared or own).value_range, *how)
        else:
            rows = [corrected(row, *how) for row in rows]
        if shared is None:
            return rows, rows[typical_index(rows)]
        return rows, corrected(shared.every_nth_view(self.view_step), how[0])

    def _solved(
        self, slab: Slab, settings: Settings, callback: StepCallback | None
    ) -> tuple[Solution, float | None, dict[int, Finding]]:
        """Return the solution, its misfit if that tells of the data, and stray cells by row."""
        method, strays = method_of(settings), {}
        solution = method.solve(slab, callback)
        if not (solution.residual and settings.fits_the_data):
            return solution, None, {}
        if settings.wanted_corrections.rings and solution.residual.misfit < FAR_TOO_LARGE:
            by_cell = solution.residual.by_cell(math.ceil(slab.geometry.views / STEP_VIEWS))
            if freed := free_stray_cells(slab, *by_cell):
                del solution  # a volume has no memory to spare
                solution, strays = method.solve(freed[0], callback), freed[1]
        return solution, solution.residual.misfit if solution.residual else None, strays

    def _checked_rows(self, part: Part) -> tuple[list[int], float]:
        """Return the rows in which the cause of a misfit is sought, and from which misfit on.

        A mistake in the geometry is the same in all rows, so only a sample is searched for a slight
        one. Any row of a stack can show a gross one.
        """
        if sample := [index for index, row in enumerate(part.rows) if row in self.sample]:
            return sample, SUSPICIOUS
        return [] if part.header.geometry.is_cone else [len(part.rows) // 2], FAR_TOO_LARGE

    def _reconstructed(
        self, part: Part, rows: list[Slab], settings: Settings, callback: StepCallback | None
    ) -> tuple[Solution, list[tuple[Finding, ...]]]:
        """Return a part's solution on the host, and each row's findings. ``rows`` is used up."""
        if not any(row.weights.any() for row in rows):
            return Solution.blank(part.header), [row.findings for row in rows]
        indices, limit = self._checked_rows(part)
        as_they_came = [rows[index] for index in indices]
        rows[:], typical = self._corrected(rows, part.header)
        slab, findings = joined(part.header, rows), [row.findings for row in rows]
        checked = [
            (index, rows[index], row)
            for index, row in zip(indices, as_they_came, strict=True)
            if row.weights.any() and is_large_enough(rows[index])
        ]
        rows.clear()  # a volume has no memory to spare
        solution, misfit, strays = self._solved(
            slab.changed(typical_row=typical), settings, callback
        )
        picture, parameters = to_numpy(solution.picture), solution.parameters
        for index, finding in strays.items():
            findings[index] += (finding,)
        if not slab.geometry.is_cone:
            picture[~slab.weights.any(axis=(1, 2))] = 0  # it would be made up
        is_due = limit == SUSPICIOUS if misfit is None else misfit > limit
        if settings.wanted_corrections.checks and is_due:
            for index, row, as_it_came in checked:
                findings[index] += diagnose(row, misfit, as_it_came)
            if not checked and len(findings) > 1 and (misfit or 0) > FAR_TOO_LARGE:
                findings[len(findings) // 2] += (unexplained(misfit or 0),)
        parameters |= {} if misfit is None else {"misfit": round(misfit, 3)}
        return Solution(picture, parameters, solution.history), findings

    def results(
        self, callback: StepCallback | None = None, seat: int | None = None
    ) -> Iterator[Finished]:
        """Yield the kept slices. ``"auto"`` is resolved here, for a worker by its ``seat``."""
        source = iter(self.source.slices() if self.source else [])
        for part in self.parts:
            settings, rows = (
                self.settings.placed(part.header, seat),
                itertools.islice(source, len(part.rows)),
            )
            ordered = [row.every_nth_view(self.view_step).in_order() for row in rows]
            with single_threaded_blas():
                solution, findings = self._reconstructed(part, ordered, settings, callback)
            if part.header.geometry.is_cone:  # its rows belong to no slice
                numbers = self.row_numbers[part.rows.start : part.rows.stop]
                own = {part.kept.start: summary(dict(zip(numbers, findings, strict=True)), "row")}
            else:
                own = dict(zip(part.rows, findings, strict=True))
            for index in part.kept:
                found, picture = own.get(index, ()), solution.picture[index - part.solved.start]
                record = SliceRecord(solution.parameters, settings.backend, found, settings.device)
                yield index, picture, record, solution.history
