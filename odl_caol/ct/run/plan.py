"""The plan of a run: what its slices share, and its jobs."""

import math
from collections.abc import Iterator, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from odl_caol._memory import available_memory
from odl_caol.ct.calibration.calibration import Calibration
from odl_caol.ct.calibration.coarse import THICKEST_SLICE
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.data.surroundings import Surroundings
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.grids import ZGrid
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.ct.loading.lazy import LazyScan
from odl_caol.ct.methods.method import IterativeMethod
from odl_caol.ct.methods.path_fbp import orbit_of
from odl_caol.ct.run.job import Job
from odl_caol.ct.run.partition import Part, Partition, Room
from odl_caol.ct.run.record import Record, describe
from odl_caol.ct.run.rows import is_volume, row_slabs
from odl_caol.ct.run.sample import Sample
from odl_caol.ct.run.settings import Settings, method_of
from odl_caol.ct.run.stand_in import surroundings_of
from odl_caol.ct.run.workers import (
    Scheduler,
    jobs_in_flight,
    least_device_memory,
    worker_memory,
    worker_threads,
)
from odl_caol.filters.bank import FilterBank
from odl_caol.kernels.runtime import single_threaded_blas

TRIAL_SLICES = 8
FEWEST_FOR_LANES = 4  # slices, from which FBP is faster on several at once


@dataclass(frozen=True, eq=False)
class Run:
    """A reconstruction, with settings that have their preset filled in."""

    scan: Slab | LazyScan
    settings: Settings
    view_step: int = 1
    scheduler: Scheduler = None
    calibration: Calibration = field(default_factory=Calibration)
    adapted: FilterBank | None = None  # in place of the settings' own filters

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
        if is_volume(scan) and (is_3d or settings.method == "ep" or outline.z_grid is not None):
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
        lanes = method_of(settings).bytes_needed(outline.changed(z_grid=ZGrid(16, 1.0)), 16)
        return lanes < available_memory() / 4 and not self._settled.axis_tilt

    @cached_property
    def partition(self) -> Partition:
        """The slabs, as far as they are known before any data is read."""
        scan, scheduler = self.scan, self.scheduler
        reading = (scan.bytes_to_read, scan.bytes_to_sample) if isinstance(scan, LazyScan) else ()
        on_device = least_device_memory(scheduler, self.settings)
        room = Room(worker_threads(scheduler), worker_memory(scheduler), on_device, *reading)
        reach = 0 if self.outline.geometry.centre_is_unknown else self._reach(self.outline)
        method = method_of(self.settings)
        return Partition(self.outline, scan.slice_count, method, self._joins_slices(), room, reach)

    def _reach(self, header: Slab) -> int:
        return self.calibration.reach(header, self.scan.slice_count)

    @cached_property
    def sample(self) -> Sample:
        """The rows that speak for all."""
        return Sample(self.scan, self.view_step)

    def with_fields(self, **changes: Any) -> "Run":
        """Return a run of the same scan and views, which reads no sample again."""
        run = replace(self, **changes)
        vars(run)["sample"] = self.sample
        return run

    @cached_property
    def slab_size(self) -> int:
        """How many slices a slab gives, so that it fits the memory of the host and the device."""
        return self.partition.with_header(self.outline, self._reach(self.header)).slab_size()

    @cached_property
    def planned_slab_size(self) -> int:
        """That before any data is read. It refuses what cannot be done."""
        outline, size = self.outline, self.partition.slab_size()
        geometry, reach = outline.geometry, max(outline.image_shape) * outline.pixel_size / 2
        has_source = geometry.detector != "parallel" and not outline.is_plate
        if has_source and reach >= geometry.source_to_center:
            raise ValueError(
                f"image.size and image.pixel_size reach {reach:.4g} mm from the axis, "
                f"past the source at source_to_center = {geometry.source_to_center}"
            )
        if geometry.is_free and not geometry.is_cone:
            raise ValueError("a row of a free path is no 2-D scan: take all rows, with slices=")
        if isinstance(geometry, VectorGeometry) and self.settings.method == "fbp":
            orbit_of(geometry)
        return size

    @cached_property
    def _settled(self) -> Slab:
        return self._thinned(self.scan.header) if isinstance(self.scan, LazyScan) else self.outline

    @cached_property
    def header(self) -> Slab:
        """What the slices share. The job's size is checked before any data is read."""
        _ = self.planned_slab_size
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
        if z_grid := self.header.z_grid:
            record["slices"], record["centre_z"] = z_grid.count, z_grid.centre
        if isinstance(self.scan, LazyScan) and self.scan.is_stack:
            record["rows"] = [self.scan.rows.start, self.scan.rows.stop, self.scan.rows.step]
        if isinstance(self.scan, LazyScan) and self.scan.binning > 1:
            record["binning"] = self.scan.binning
        return record

    @property
    def row_numbers(self) -> range:
        """The detector's rows, as the file counts them."""
        scan = self.scan
        return scan.rows[:: scan.binning] if isinstance(scan, LazyScan) else range(scan.slice_count)

    def _groups(self, parts: list[Part]) -> list[list[Part]]:
        """Join slices that are solved alone into runs that are read at once."""
        most, groups = 1, list[list[Part]]()
        if isinstance(self.scan, LazyScan) and not self.partition.is_joint:
            most = min(
                self.scan.slab_slices, math.ceil(len(parts) / jobs_in_flight(self.scheduler))
            )
        if not self.partition.is_joint:  # neighbours are read, and corrected, once for many
            most = max(most, 4 * self._reach(self.header))
        for part in parts:
            if groups and len(groups[-1]) < most and groups[-1][-1].rows.stop >= part.rows.start:
                groups[-1].append(part)
            else:
                groups.append([part])
        return groups

    def _parts(self, size: int) -> list[Part]:
        header, wanted = (
            self.header.changed(findings=(), inputs=()),
            self.settings.wanted_corrections,
        )
        if self.partition.is_joint and self.settings.method != "fbp":
            header = header.changed(typical_row=self.sample.prepared_row(self.calibration, wanted))
        return self.partition.with_header(header, self._reach(header)).parts(size)

    def _with_traits(self, parts: list[Part]) -> list[Part]:
        """Give the slabs of a free path the same parameters, since no row of it can."""
        method = method_of(self.settings)
        if len(parts) < 2 or not (
            self.header.geometry.is_free and isinstance(method, IterativeMethod)
        ):
            return parts
        with single_threaded_blas():
            traits = next(map(method.traits, self.trial_slabs(1)), None)
        return [replace(part, header=part.header.changed(traits=traits)) for part in parts]

    @cached_property
    def _surroundings(self) -> Surroundings | None:
        return surroundings_of(self.sample.panel, self.header, self.settings, self.calibration)

    def _with_surroundings(self, parts: list[Part], size: int) -> list[Part]:
        """Give each slab of a cone the part of a coarse volume that its rays cross."""
        if not (self.partition.is_cut_out(size) and (whole := self._surroundings)):
            return parts

        def given(part: Part) -> Part:
            geometry = part.header.geometry
            assert isinstance(geometry, ConeGeometry)
            own = whole.between(*geometry.reach(slice(None), geometry.radius_of(whole.grid)))
            return replace(part, header=part.header.changed(surroundings=own))

        return list(map(given, parts))

    def _jobs(
        self, groups: list[list[Part]], scratch: Iterator[Path] | None, passes: int = 1
    ) -> Iterator[Job]:
        spans = [range(group[0].rows.start, group[-1].rows.stop) for group in groups]
        sources = row_slabs(self.scan, list(filter(None, spans)), scratch)
        settings = replace(self.settings, filters=self.adapted) if self.adapted else self.settings
        is_close = self.partition.is_joint and is_volume(self.scan)
        for group, rows in zip(groups, spans, strict=True):
            source, step = next(sources) if rows else None, self.view_step
            if source and group[0].views is not None:
                source, step = source.take(step * group[0].views), 1
            shared = settings, self.calibration, step, self.row_numbers, is_close, passes
            yield Job(group, source, *shared)

    def jobs(self, done: Set[int], size: int, scratch: Iterator[Path]) -> Iterator[Job]:
        """Yield the jobs for the slices that are not done, in slabs that give so many."""
        if len(done) == self.scan.volume_slices:
            return iter([])
        parts = self._with_surroundings(self._with_traits(self._parts(size)), size)
        passes = self.partition.with_header(self.outline, self._reach(self.header)).passes(size)
        groups = self._groups([one for one in parts if not done >= set(one.kept)])
        return self._jobs(groups, scratch, passes)

    def _trial_parts(self, most: int) -> list[Part]:
        """Return the thinnest parts at the sample's rows, or at a free path's fullest views."""
        header, indices = self.header, list(self.sample.rows)
        if isinstance(geometry := header.geometry, VectorGeometry):
            parts = self._parts(min(self.slab_size, TRIAL_SLICES))
            masses = abs(self.sample.rows[indices[0]].sinogram[:: self.view_step]).sum(axis=1)
            heights = geometry.z_ranges(0.0).mean(axis=1)[masses >= masses.max() / 2]
            height = 0.0 if geometry.is_leaning else np.sort(heights)[len(heights) // 2]
            return [min(parts, key=lambda part: abs(part.header.grid.z_grid.centre - height))]
        parts = self._parts(1)
        middles = np.array(
            [part.rows.start + (part.used.start + part.used.stop - 1) / 2 for part in parts]
        )
        indices = indices[: 1 if self.partition.is_joint else most]
        return [parts[abs(middles - index).argmin()] for index in indices]

    def trial_slabs(self, most: int) -> list[Slab]:
        """Return some of the sample's slices for a method, or one thin slab of a volume."""
        parts = self._with_surroundings(self._trial_parts(most), self.slab_size)
        jobs = self._jobs([[part] for part in parts], None)
        return [slab for job in jobs for _, slab, _ in job.prepared() if slab]
