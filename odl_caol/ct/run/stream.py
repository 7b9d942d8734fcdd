"""The way of a scan to its sink: source, slab, preprocessing, method."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from odl_caol._files import software
from odl_caol._memory import available_memory, fits_in_memory
from odl_caol._spaces import Element
from odl_caol.ct.data.findings import Finding, summary, warn_of
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.grids import Layers
from odl_caol.ct.methods.model import describe_job
from odl_caol.ct.methods.problem import StepCallback
from odl_caol.ct.preprocess.defects import NO_USABLE_RAY
from odl_caol.ct.preprocess.lazy import LazyScan
from odl_caol.ct.run.partition import Part, Partition
from odl_caol.ct.run.record import Record, describe
from odl_caol.ct.run.rows import THICKEST_SLICE, fan_like_rows, is_volume, row_slabs, typical_row
from odl_caol.ct.run.settings import Settings, method_of
from odl_caol.ct.run.sinks import FileSink, Sink, SliceRecord
from odl_caol.ct.run.slabs import (
    Finished,
    Job,
    Scheduler,
    SlabJob,
    across_workers,
    slab_ranges,
    worker_threads,
)
from odl_caol.ct.run.volume import VolumeJob
from odl_caol.filters.bank import FilterBank
from odl_caol.solvers.bpegm import History

SAMPLE_STEP = 32
FEWEST_FOR_LANES = 4  # slices, from which FBP is faster on several at once


def _scratch_files(sink: Sink, files: ExitStack) -> Iterator[Path]:
    """Name files beside the checkpoint, where workers see them and a repeated run reuses them."""
    if isinstance(sink, FileSink):
        stem = sink.path
        stem.parent.mkdir(parents=True, exist_ok=True)
    else:
        stem = Path(files.enter_context(tempfile.TemporaryDirectory()), "scan")
    for number in itertools.count():
        path = stem.with_name(f".{stem.name}.rows{number}")
        files.callback(path.unlink, missing_ok=True)
        yield path


@dataclass(frozen=True, eq=False)
class Run:
    """A reconstruction, with settings that have their preset filled in."""

    scan: Slab | LazyScan
    settings: Settings
    view_step: int = 1
    scheduler: Scheduler = None

    def _thinned(self, scan: Slab) -> Slab:
        if scan.is_stack:
            scan = scan.changed(sinogram=scan.sinogram[:0], weights=scan.weights[:0])
        return scan if self.view_step == 1 else scan.every_nth_view(self.view_step)

    @cached_property
    def outline(self) -> Slab:
        """What is known of the scan before any data is read."""
        return self._thinned(self.scan.outline if isinstance(self.scan, LazyScan) else self.scan)

    def _joins_slices(self) -> bool:
        """Return whether slices are solved together: for a 3-D model, or to speed up FBP."""
        scan, settings, outline = self.scan, self.settings, self.outline
        is_3d = isinstance(settings.filters, FilterBank) and len(settings.filters.filter_shape) == 3
        if is_volume(scan) and (is_3d or settings.method == "ep" or outline.layers is not None):
            if settings.initial is not None:
                raise ValueError(
                    "initial does not apply to a volume whose slices are solved together"
                )
            return True
        if is_3d:
            raise ValueError(
                "3-D filters need a cone beam, or at least 3 slices with a geometry.row_pitch of "
                f"at most {THICKEST_SLICE} pixels"
            )
        if settings.method != "fbp" or scan.slice_count < FEWEST_FOR_LANES:
            return False
        lanes = method_of(settings).bytes_needed(outline.changed(layers=Layers(16, 1.0)), 16)
        return lanes < available_memory() / 4 and not self._settled.axis_tilt

    @cached_property
    def parts(self) -> list[Part] | None:
        """The slabs that fit the memory, or None if each slice is solved alone."""
        scan, outline, method = self.scan, self.outline, method_of(self.settings)
        besides = scan.bytes_to_read if isinstance(scan, LazyScan) else 0
        if self._joins_slices():
            workers = 1 if self.scheduler is None else worker_threads(self.scheduler)
            return Partition(outline, scan.slice_count, method).parts(besides, workers)
        if self.scheduler is None:
            job = describe_job(outline.geometry, outline.grid)
            fits_in_memory(job, method.bytes_needed(outline, 1) + besides, "Try --bin 2.")
        return None

    @cached_property
    def _settled(self) -> Slab:
        return self._thinned(self.scan.header) if isinstance(self.scan, LazyScan) else self.outline

    @cached_property
    def header(self) -> Slab:
        """What the slices share. The job's size is checked before any data is read."""
        outline, _ = self.outline, self.parts
        geometry, reach = outline.geometry, max(outline.image_shape) * outline.pixel_size / 2
        if geometry.detector != "parallel" and reach >= geometry.source_to_center:
            raise ValueError(
                f"image.size and image.pixel_size reach {reach:.4g} mm from the axis, "
                f"past the source at source_to_center = {geometry.source_to_center}"
            )
        return self._settled

    @property
    def shape(self) -> tuple[int, ...]:
        """The volume's shape; a single slice is a volume of one."""
        return (self.scan.volume_slices, *self.header.image_shape)

    @cached_property
    def record(self) -> Record:
        """The settings, the geometry, and the part of the scan that is used."""
        record = describe(self.header, self.settings)
        if spacing := self.header.slice_spacing:
            record["slice_spacing"] = spacing
        if layers := self.header.layers:
            record["slices"], record["centre_z"] = layers.count, layers.centre
        if isinstance(self.scan, LazyScan) and self.scan.is_stack:
            record["rows"] = [self.scan.rows.start, self.scan.rows.stop, self.scan.rows.step]
        if isinstance(self.scan, LazyScan) and self.scan.binning > 1:
            record["binning"] = self.scan.binning
        return record

    @property
    def _row_numbers(self) -> range:
        scan = self.scan
        return scan.rows[:: scan.binning] if isinstance(scan, LazyScan) else range(scan.slice_count)

    def _volume_jobs(
        self, parts: list[Part], checked: range, scratch: Iterator[Path]
    ) -> Iterator[Job]:
        scan, header = self.scan, self.header.changed(findings=(), inputs=())
        layers = Partition(header, scan.slice_count, method_of(self.settings)).layers
        if parts and self.settings.method != "fbp":
            header = header.changed(typical_row=typical_row(scan))
        slabs = row_slabs(scan, [part.rows for part in parts if part.rows], scratch)
        for part in parts:
            rows, own = (
                part.rows,
                header.changed(layers=layers.part(part.solved.start, part.solved.stop)),
            )
            own = own.centred_on(rows.start, rows.stop, scan.slice_count) if rows else own
            numbers = self._row_numbers[rows.start : rows.start + len(rows)]
            yield VolumeJob(
                part,
                own,
                next(slabs) if rows else None,
                numbers,
                self.settings,
                self.view_step,
                checked,
                is_volume(scan),
            )

    def _jobs(self, sink: Sink, files: ExitStack) -> Iterator[Job]:
        scan = self.scan
        sample = fan_like_rows(self.header, scan.slice_count, SAMPLE_STEP)
        if self.parts is not None:
            missing = [part for part in self.parts if not sink.records.keys() >= set(part.kept)]
            yield from self._volume_jobs(missing, sample, _scratch_files(sink, files))
            return
        wanted = [index for index in range(scan.slice_count) if index not in sink.records]
        if isinstance(scan, LazyScan):
            ranges = slab_ranges(wanted, scan.slab_slices, self.scheduler)
            for indices, slab in zip(
                ranges, scan.slabs(ranges, _scratch_files(sink, files)), strict=True
            ):
                yield SlabJob(indices, slab, self.settings, self.view_step, sample)
        else:
            slices = scan.changed(findings=(), inputs=()).slices()
            for index in wanted:
                yield SlabJob(
                    range(index, index + 1), slices[index], self.settings, self.view_step, sample
                )

    def _numbered(self, by_index: dict[int, tuple[Finding, ...]]) -> tuple[Finding, ...]:
        """Return one finding of each kind, which in a stack names the detector's row."""
        if not self.scan.is_stack:
            return by_index[0]
        if self.header.layers:  # a cone's findings name their rows already
            found = [one for index in sorted(by_index, reverse=True) for one in by_index[index]]
            return tuple({one.kind: one for one in found}.values())
        return summary({self._row_numbers[index]: by_index[index] for index in sorted(by_index)})

    def fill(
        self, sink: Sink, progress: Callable[[float], object] | None, callback: StepCallback | None
    ) -> History:
        """Put the missing slices into the sink, and return the history of the last."""
        count, history, steps = self.scan.volume_slices, History(), itertools.count(1)
        total_steps = method_of(self.settings).total_steps(self.header) + 1
        told, at_once = set[str](), len(self.parts[0].kept) if self.parts else 1

        def after_step(x: Element) -> None:
            if progress is not None:
                share = min(at_once, count - len(sink.records)) * min(next(steps) / total_steps, 1)
                progress((len(sink.records) + share) / count)
            if callback is not None:
                callback(x)

        def tell(by_index: dict[int, tuple[Finding, ...]]) -> None:
            news = [finding for finding in self._numbered(by_index) if finding.kind not in told]
            told.update(finding.kind for finding in news)
            warn_of(news)

        if isinstance(self.scan, LazyScan):
            warn_of(self.header.findings)
        if sink.records:
            tell({index: record.findings for index, record in sink.records.items()})
        with ExitStack() as files:
            jobs = self._jobs(sink, files)
            results: Iterator[Finished]
            if self.scheduler is None:
                results = (result for job in jobs for result in job.results(after_step))
            else:
                results = across_workers(jobs, self.scheduler)
            for index, result, backend in results:
                tell({index: result.findings})
                sink.put(
                    index, result.picture, SliceRecord(result.parameters, backend, result.findings)
                )
                history, steps = result.history, itertools.count(1)
                if progress is not None and ((index + 1) % at_once == 0 or index + 1 == count):
                    progress(len(sink.records) / count)
        return history

    def final_record(self, sink: Sink) -> Record:
        """Return the `record` with what the finished slices add to it."""
        slices = [sink.records[index] for index in range(self.scan.volume_slices)]
        if all(any(finding.kind == "blank" for finding in one.findings) for one in slices):
            if not any(one.parameters for one in slices):
                raise ValueError(f"the data has {NO_USABLE_RAY}")
        parameters, backends = [one.parameters for one in slices], {one.backend for one in slices}
        found = self._numbered({index: one.findings for index, one in enumerate(slices)})
        return {
            "software": software(),
            **self.record,
            "backend": backends.pop() if len(backends) == 1 else [one.backend for one in slices],
            "parameters": parameters if self.scan.is_stack else parameters[0],
            "findings": [finding.message for finding in (*self.header.findings, *found)],
        }
