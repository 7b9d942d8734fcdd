"""Some slabs of a scan, from their rows to their checked slices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.calibration.instrument import Instrument
from odl_caol.ct.calibration.steps import unexplained
from odl_caol.ct.calibration.survey import FAR_TOO_LARGE, own_misfit
from odl_caol.ct.data.findings import Finding, summary
from odl_caol.ct.data.rays import Rays, Row
from odl_caol.ct.methods.method import FilteredBackProjection, Solution
from odl_caol.ct.methods.schedules import StepCallback
from odl_caol.ct.preprocess.corrections import is_large_enough
from odl_caol.ct.preprocess.stray_cells import free_stray_cells
from odl_caol.ct.preprocess.stray_rays import drop_stray_rays
from odl_caol.ct.preprocess.stripes import STEP_VIEWS
from odl_caol.ct.reading.reader import Reader
from odl_caol.ct.run.metal import split, with_metal
from odl_caol.ct.run.partition import Part
from odl_caol.ct.run.preparing import RowFindings, Subproblem, prepare
from odl_caol.ct.run.sample import thinned
from odl_caol.ct.run.settings import Settings, method_of
from odl_caol.ct.run.sinks import SliceRecord
from odl_caol.feedback.stages import stage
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


def _refitted(
    slab: Subproblem, settings: Settings, callback: StepCallback | None
) -> tuple[Solution, dict[int, Finding]]:
    """Return the solution, once more without the rays and cells that it shows to be faulty."""
    method, wanted = method_of(settings), settings.wanted_corrections
    (rays, shared), strays = slab, dict[int, Finding]()
    solution = method.solve(rays, shared, callback)
    if not (solution.residual and settings.fits_the_data):
        return replace(solution, residual=None), strays
    if wanted.outliers and rays.geometry.is_free:
        left = to_numpy(solution.residual.values), to_numpy(solution.residual.scores)
        if dropped := drop_stray_rays(rays, *left):
            del solution, left
            rays, strays[rays.setup.rows // 2] = dropped
            solution = method.solve(rays, shared, callback)
    assert solution.residual
    if wanted.rings and solution.residual.misfit < FAR_TOO_LARGE:
        by_cell = solution.residual.by_cell(
            math.ceil(solution.residual.values.shape[1] / STEP_VIEWS)
        )
        if freed := free_stray_cells(rays, *by_cell):
            del solution  # a volume has no memory to spare
            solution, strays = method.solve(freed[0], shared, callback), strays | freed[1]
    return solution, strays


@stage("solving")
def solve(
    slab: Subproblem, settings: Settings, has_a_cause: bool, callback: StepCallback | None = None
) -> tuple[Solution, RowFindings]:
    """Return a ``slab``'s solution on the host, and what that shows of each row.

    A large misfit is reported, unless the calibration already ``has_a_cause`` for it.
    """
    slab, metal = split(slab) if settings.wanted_corrections.metal else (slab, None)
    (solution, strays), rays = _refitted(slab, settings, callback), slab.rays
    picture, parameters = to_numpy(solution.picture), solution.parameters
    if metal:
        picture = with_metal(picture, metal, method_of(settings))
    if not rays.geometry.is_cone:  # a slice without a ray would be made up
        picture[~rays.weights.any(axis=(1, 2))] = 0
    findings: RowFindings = [
        (strays[row],) if row in strays else () for row in range(rays.setup.rows)
    ]
    of_slab = list[Finding]()
    if parameters.get("settled") is False:
        of_slab.append(_unsettled(solution.history.iterations))
    if solution.residual:
        parameters["misfit"] = round(misfit := own_misfit(solution.residual), 3)
        is_due = settings.wanted_corrections.checks and not has_a_cause
        if is_due and misfit > FAR_TOO_LARGE and is_large_enough(rays):
            of_slab.append(unexplained(misfit))
    findings[len(findings) // 2] += tuple(of_slab)
    return Solution(picture, parameters, solution.history), findings


@dataclass(frozen=True)
class Job:
    """Work that can be sent to a worker: ``parts`` that take the rows of ``reader`` in turn.

    The rows may be those of a volume, which ``are_close``. FDK may take its views in ``passes``.
    """

    parts: list[Part]
    reader: Reader | None
    settings: Settings
    calibration: Instrument
    view_step: int
    are_close: bool
    passes: int = 1

    def slabs(self) -> Iterator[tuple[Subproblem | None, RowFindings]]:
        """Yield what `prepare` makes of each part."""
        source: Iterator[Row] = iter([])
        if self.reader:
            reader, step = thinned(self.reader, self.view_step)
            source = (row.every_nth_view(step).in_order() for row in reader.read())
        return prepare(source, self.parts, self.calibration, self.settings, self.are_close)

    def _in_passes(self, settings: Settings) -> tuple[Solution, RowFindings]:
        """Return FDK's solution from interleaved sets of the views, and the rows' findings."""
        (part,), reader, method = self.parts, self.reader, method_of(settings)
        assert reader is not None and isinstance(method, FilteredBackProjection)
        findings = [dict[str, Finding]() for _ in part.rows]
        views = reader.setup.nth_views(self.view_step)

        def slabs() -> Iterator[Rays]:
            for first in range(self.passes):
                some = reader.take(np.sort(views[first :: self.passes]))
                setup = part.setup.take(np.arange(first, len(views), self.passes))
                job = replace(self, parts=[replace(part, setup=setup)], reader=some, view_step=1)
                with stage(f"pass {first + 1} of {self.passes} over the views"):
                    slab, found = next(job.slabs())
                    for known, more in zip(findings, found, strict=True):
                        known |= {one.kind: one for one in more}
                    yield from [slab.rays] if slab else []
                    del slab

        solution = replace(method, passes=self.passes).solve_in_passes(slabs(), part.setup)
        return solution, [tuple(one.values()) for one in findings]

    def _finished(
        self, part: Part, settings: Settings, solution: Solution, findings: RowFindings
    ) -> Iterator[Finished]:
        own = dict(zip(part.rows, findings, strict=True))
        if self.reader and part.setup.geometry.is_cone:  # its rows belong to no slice
            numbers = self.reader.numbers[:: self.reader.binning]
            own = {part.kept.start: summary(dict(zip(numbers, findings, strict=True)), "row")}
        for index in part.kept:
            found, picture = own.get(index, ()), solution.picture[index - part.solved.start]
            record = SliceRecord(solution.parameters, settings.backend, found, settings.device)
            yield index, picture, record, solution.history

    def results(
        self, callback: StepCallback | None = None, seat: int | None = None
    ) -> Iterator[Finished]:
        """Yield the kept slices. ``"auto"`` is resolved here, for a worker by its ``seat``."""
        slabs = self.slabs()
        for part in self.parts:
            with single_threaded_blas():
                settings, slab = self.settings.placed(part.setup, seat), None
                if self.passes > 1 and part.rows:
                    solution, findings = self._in_passes(settings)
                else:
                    with stage("reading and correcting rows"):
                        slab, findings = next(slabs)
                    solution = Solution.blank(part.setup.grid)
                if slab is not None:
                    solution, more = solve(slab, settings, self.calibration.names_a_cause, callback)
                    for index, found in enumerate(more, part.used.start):
                        findings[index] += found
            yield from self._finished(part, settings, solution, findings)
