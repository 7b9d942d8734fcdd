"""The work that one worker does: reading some slabs of one or more scans, and solving them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.calibration.instrument import Instrument
from odl_caol.ct.data.findings import Finding, summary
from odl_caol.ct.data.rays import Rays, Row
from odl_caol.ct.data.shared import Subproblem
from odl_caol.ct.methods.method import FilteredBackProjection, Solution
from odl_caol.ct.methods.schedules import StepCallback
from odl_caol.ct.reading.reader import Reader
from odl_caol.ct.run.partition import Part
from odl_caol.ct.run.preparing import RowFindings, prepare
from odl_caol.ct.run.sample import thinned
from odl_caol.ct.run.settings import Settings, method_of
from odl_caol.ct.run.sinks import SliceRecord
from odl_caol.ct.run.solving import solve
from odl_caol.feedback.stages import stage
from odl_caol.kernels.runtime import single_threaded_blas
from odl_caol.solvers.bpegm import History


class Finished(NamedTuple):
    """A slice of the job's scan number ``channel``."""

    channel: int
    slice: int
    picture: NDArray
    record: SliceRecord
    history: History


@dataclass(frozen=True)
class Feed:
    """One scan's share of a `Job`: ``parts`` that take the rows of ``reader`` in turn.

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

    def in_passes(self, settings: Settings) -> tuple[Solution, RowFindings]:
        """Return FDK's solution from interleaved sets of the views, and the rows' findings."""
        (part,), reader, method = self.parts, self.reader, method_of(settings)
        assert reader is not None and isinstance(method, FilteredBackProjection)
        findings = [dict[str, Finding]() for _ in part.rows]
        views = reader.setup.nth_views(self.view_step)

        def slabs() -> Iterator[Rays]:
            for first in range(self.passes):
                some = reader.take(np.sort(views[first :: self.passes]))
                setup = part.setup.take(np.arange(first, len(views), self.passes))
                feed = replace(self, parts=[replace(part, setup=setup)], reader=some, view_step=1)
                with stage(f"pass {first + 1} of {self.passes} over the views"):
                    slab, found = next(feed.slabs())
                    for known, more in zip(findings, found, strict=True):
                        known |= {one.kind: one for one in more}
                    yield from [slab.rays] if slab else []
                    del slab

        solution = replace(method, passes=self.passes).solve_in_passes(slabs(), part.setup)
        return solution, [tuple(one.values()) for one in findings]

    def by_slice(self, part: Part, findings: RowFindings) -> dict[int, tuple[Finding, ...]]:
        """Return the ``findings`` of a ``part``'s rows under the slices that keep them."""
        if self.reader and part.setup.geometry.is_cone:  # its rows belong to no slice
            numbers = self.reader.numbers[:: self.reader.binning]
            return {part.kept.start: summary(dict(zip(numbers, findings, strict=True)), "row")}
        return dict(zip(part.rows, findings, strict=True))


@dataclass(frozen=True)
class Job:
    """Work that can be sent to a worker. The ``feeds`` give the same slices, solved together."""

    feeds: list[Feed]

    def _solved(
        self,
        parts: tuple[Part, ...],
        sources: list[Iterator[tuple[Subproblem | None, RowFindings]]],
        settings: Settings,
        callback: StepCallback | None,
    ) -> list[tuple[Solution, RowFindings]]:
        if self.feeds[0].passes > 1 and parts[0].rows:
            return [feed.in_passes(settings) for feed in self.feeds]
        with stage("reading and correcting rows"):
            ready = list(map(next, sources))
        results = [
            (Solution.blank(part.setup.grid), findings)
            for part, (_, findings) in zip(parts, ready, strict=True)
        ]
        slabs = {channel: slab for channel, (slab, _) in enumerate(ready) if slab}
        causes = [self.feeds[channel].calibration.names_a_cause for channel in slabs]
        solved = solve(list(slabs.values()), settings, causes, callback) if slabs else []
        for channel, (solution, more) in zip(slabs, solved, strict=True):
            findings = results[channel][1]
            for index, found in enumerate(more, parts[channel].used.start):
                findings[index] += found
            results[channel] = solution, findings
        return results

    def results(
        self, callback: StepCallback | None = None, seat: int | None = None
    ) -> Iterator[Finished]:
        """Yield the kept slices. ``"auto"`` is resolved here, for a worker by its ``seat``."""
        sources = [feed.slabs() for feed in self.feeds]
        for parts in zip(*(feed.parts for feed in self.feeds), strict=True):
            with single_threaded_blas():
                settings = self.feeds[0].settings.placed(parts[0].setup, seat)
                solved = self._solved(parts, sources, settings, callback)
            for channel, (solution, findings) in enumerate(solved):
                part = parts[channel]
                own = self.feeds[channel].by_slice(part, findings)
                for index in part.kept:
                    record = SliceRecord(
                        solution.parameters, settings.backend, own.get(index, ()), settings.device
                    )
                    picture = solution.picture[index - part.solved.start]
                    yield Finished(channel, index, picture, record, solution.history)
