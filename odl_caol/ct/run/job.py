"""Some slabs of a scan, from their rows to their checked slices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from odl_caol._activity import activity
from odl_caol.ct.calibration.calibration import Calibration
from odl_caol.ct.calibration.search import unexplained
from odl_caol.ct.calibration.survey import FAR_TOO_LARGE
from odl_caol.ct.data.findings import Finding, summary
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.loading.lazy import StoredSlab
from odl_caol.ct.methods.method import FilteredBackProjection, Solution
from odl_caol.ct.methods.schedules import StepCallback
from odl_caol.ct.preprocess.corrections import is_large_enough
from odl_caol.ct.preprocess.stray_cells import free_stray_cells
from odl_caol.ct.preprocess.stray_rays import drop_stray_rays
from odl_caol.ct.preprocess.stripes import STEP_VIEWS
from odl_caol.ct.run.partition import Part
from odl_caol.ct.run.rows import CLEAR_SHARE, mass_of, typical_index
from odl_caol.ct.run.settings import Settings, method_of
from odl_caol.ct.run.sinks import SliceRecord
from odl_caol.kernels.arrays import to_numpy
from odl_caol.kernels.runtime import single_threaded_blas
from odl_caol.solvers.bpegm import History

Finished = tuple[int, NDArray, SliceRecord, History]  # a slice's index, and its picture


def _unsettled(steps: int) -> Finding:
    return Finding(
        "unsettled",
        f"the image was still changing after {steps} steps, so it is not the minimum of its cost. "
        "Compare it with that of more --iterations.",
    )


@dataclass(frozen=True)
class Job:
    """Work that can be sent to a worker: ``parts`` that take the rows of ``source`` in turn.

    ``row_numbers`` are those of the file. FDK may take the views of one part in ``passes``.
    """

    parts: list[Part]
    source: Slab | StoredSlab | None
    settings: Settings
    calibration: Calibration
    view_step: int
    row_numbers: range
    has_close_rows: bool
    passes: int = 1

    def _typical(self, header: Slab, rows: list[Slab]) -> Slab | None:
        """Return the row that sets the parameters of all slabs, unless it missed the object."""
        shared, own = header.typical_row, rows[typical_index(rows)]
        return shared if shared and mass_of(shared) >= CLEAR_SHARE**2 * mass_of(own) else None

    def prepared(self) -> Iterator[tuple[Part, Slab | None, list[tuple[Finding, ...]]]]:
        """Yield each part, its slab for a method if it has a ray, and its rows' findings."""
        source, done = iter(self.source.slices() if self.source else []), dict[int, Slab]()
        how = self.settings.wanted_corrections, self.settings.method == "fbp"
        for part in self.parts:
            new = [index for index in part.rows if index not in done]
            rows = [next(source).every_nth_view(self.view_step).in_order() for _ in new]
            value_range = 0.0
            if self.has_close_rows and any(row.weights.any() for row in rows):
                value_range = (
                    self._typical(part.header, rows) or rows[typical_index(rows)]
                ).value_range
            done |= zip(new, self.calibration.corrected(rows, *how, value_range), strict=True)
            rows = [done[index] for index in part.rows]
            # Single slices share their neighbours, but a volume has no memory to spare.
            done = dict(zip(part.rows, rows, strict=True)) if part is not self.parts[-1] else {}
            findings, slabs = [row.findings for row in rows], list[Slab | None]([None])
            if any(row.weights.any() for row in rows[part.used]):
                slab = self.calibration.assembled(part.header, rows, part.used)
                typical = self._typical(part.header, rows)
                rows = slab.slices() if typical is None else []
                slabs = [slab.changed(typical_row=typical or rows[typical_index(rows)])]
                del slab
            del rows
            yield part, slabs.pop(), findings

    def _solved(
        self, slab: Slab, settings: Settings, callback: StepCallback | None
    ) -> tuple[Solution, float | None, dict[int, Finding]]:
        """Return the solution, its misfit if that tells of the data, and stray cells by row."""
        method, strays = method_of(settings), dict[int, Finding]()
        solution = method.solve(slab, callback)
        if not (solution.residual and settings.fits_the_data):
            return solution, None, {}
        if settings.wanted_corrections.outliers and slab.geometry.is_free:
            left = to_numpy(solution.residual.values), to_numpy(solution.residual.scores)
            if dropped := drop_stray_rays(slab, *left):
                del solution, left
                slab, strays[slab.slice_count // 2] = dropped
                solution = method.solve(slab, callback)
        assert solution.residual
        if settings.wanted_corrections.rings and solution.residual.misfit < FAR_TOO_LARGE:
            by_cell = solution.residual.by_cell(
                math.ceil(solution.residual.values.shape[1] / STEP_VIEWS)
            )
            if freed := free_stray_cells(slab, *by_cell):
                del solution  # a volume has no memory to spare
                solution, strays = method.solve(freed[0], callback), strays | freed[1]
        return solution, solution.residual.misfit if solution.residual else None, strays

    def _reconstructed(
        self, slab: Slab, settings: Settings, callback: StepCallback | None
    ) -> tuple[Solution, dict[int, tuple[Finding, ...]]]:
        """Return a slab's solution on the host, and what it shows of its rows."""
        solution, misfit, strays = self._solved(slab, settings, callback)
        picture, parameters = to_numpy(solution.picture), solution.parameters
        findings: dict[int, tuple[Finding, ...]] = {index: (one,) for index, one in strays.items()}
        if not slab.geometry.is_cone:
            picture[~slab.weights.any(axis=(1, 2))] = 0  # it would be made up
        middle = slab.slice_count // 2
        if parameters.get("settled") is False:
            findings[middle] = (*findings.get(middle, ()), _unsettled(solution.history.iterations))
        if misfit is not None:
            parameters["misfit"] = round(misfit, 3)
            is_due = settings.wanted_corrections.checks and not self.calibration.names_a_cause
            if is_due and misfit > FAR_TOO_LARGE and is_large_enough(slab):
                findings[middle] = (*findings.get(middle, ()), unexplained(misfit))
        return Solution(picture, parameters, solution.history), findings

    def _in_passes(self, settings: Settings) -> tuple[Solution, list[tuple[Finding, ...]]]:
        """Return FDK's solution from interleaved sets of the views, and the rows' findings."""
        (part,), source, findings = (
            self.parts,
            self.source,
            [dict[str, Finding]() for _ in self.parts[0].rows],
        )
        method = method_of(settings)
        assert source is not None and isinstance(method, FilteredBackProjection)
        geometry = (source if isinstance(source, Slab) else source.header).geometry
        views = geometry.view_order()[:: self.view_step]

        def slabs() -> Iterator[Slab]:
            for first in range(self.passes):
                some = source.take(np.sort(views[first :: self.passes]))
                header = part.header.take(np.arange(first, len(views), self.passes))
                job = replace(self, parts=[replace(part, header=header)], source=some, view_step=1)
                with activity(f"pass {first + 1} of {self.passes} over the views"):
                    _, slab, found = next(job.prepared())
                    for known, more in zip(findings, found, strict=True):
                        known |= {one.kind: one for one in more}
                    yield from [slab] if slab else []
                    del slab

        solution = replace(method, passes=self.passes).solve_in_passes(slabs(), part.header)
        return solution, [tuple(one.values()) for one in findings]

    def results(
        self, callback: StepCallback | None = None, seat: int | None = None
    ) -> Iterator[Finished]:
        """Yield the kept slices. ``"auto"`` is resolved here, for a worker by its ``seat``."""
        prepared = self.prepared()
        for part in self.parts:
            with single_threaded_blas():
                settings, slab = self.settings.placed(part.header, seat), None
                if self.passes > 1 and part.rows:
                    solution, findings = self._in_passes(settings)
                else:
                    with activity("reading and correcting rows"):
                        (_, slab, findings), solution = next(prepared), Solution.blank(part.header)
                if slab is not None:
                    solution, more = self._reconstructed(slab, settings, callback)
                    for index, found in more.items():
                        findings[part.used.start + index] += found
            if part.header.geometry.is_cone:  # its rows belong to no slice
                numbers = self.row_numbers[part.rows.start : part.rows.stop]
                own = {part.kept.start: summary(dict(zip(numbers, findings, strict=True)), "row")}
            else:
                own = dict(zip(part.rows, findings, strict=True))
            for index in part.kept:
                found, picture = own.get(index, ()), solution.picture[index - part.solved.start]
                record = SliceRecord(solution.parameters, settings.backend, found, settings.device)
                yield index, picture, record, solution.history
