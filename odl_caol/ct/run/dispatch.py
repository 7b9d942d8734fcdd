"""A run's slabs, each with what all of them share, as jobs."""

import math
from collections.abc import Iterator, Set
from dataclasses import replace
from pathlib import Path

import numpy as np

from odl_caol.ct.data.shared import Shared
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.ct.methods.method import IterativeMethod
from odl_caol.ct.methods.model import typical_attenuation
from odl_caol.ct.run.coarse_volume import coarse_volume_of
from odl_caol.ct.run.job import Job
from odl_caol.ct.run.partition import Part
from odl_caol.ct.run.preparing import Subproblem
from odl_caol.ct.run.run import Run
from odl_caol.ct.run.workers import jobs_in_flight
from odl_caol.kernels.runtime import single_threaded_blas

TRIAL_SLICES = 8


def _with_shared(run: Run, parts: list[Part], size: int, wants_traits: bool = False) -> list[Part]:
    """Hand the ``parts``, of a run in slabs of ``size`` slices, what they share."""
    method = run.partition.method
    if not (run.partition.is_joint and isinstance(method, IterativeMethod)):
        return parts
    row = run.sample.prepared_row(run.calibration, run.settings.wanted_corrections)
    shared = Shared(row, typical_attenuation(row))
    if shared.attenuation is None and wants_traits:  # no row gives the slabs the same parameters
        with single_threaded_blas():
            traits = (method.traits(*slab) for slab in trial_slabs(run, 1))
            shared = replace(shared, traits=next(traits, None))
    whole = None
    if run.partition.is_cut_out(size):
        whole = coarse_volume_of(run.sample.panel, run.setup, run.settings, run.calibration)

    def given(part: Part) -> Part:
        outside = whole and whole.between(*part.setup.geometry.z_reach(whole.grid))
        return replace(part, shared=replace(shared, outside=outside))

    return list(map(given, parts))


def _groups(run: Run, parts: list[Part]) -> list[list[Part]]:
    """Join slices that are solved alone into groups, whose rows are read and corrected once."""
    most, groups = 1, list[list[Part]]()
    if not run.partition.is_joint:
        most = min(run.reader.rows_at_once, math.ceil(len(parts) / jobs_in_flight(run.scheduler)))
        most = max(most, 4 * run.partition.reach)
    for part in parts:
        if groups and len(groups[-1]) < most and groups[-1][-1].rows.stop >= part.rows.start:
            groups[-1].append(part)
        else:
            groups.append([part])
    return groups


def _jobs(
    run: Run, groups: list[list[Part]], scratch: Iterator[Path] | None = None, passes: int = 1
) -> Iterator[Job]:
    spans = [range(group[0].rows.start, group[-1].rows.stop) for group in groups]
    readers = run.reader.parts(list(filter(None, spans)), scratch)
    settings = replace(run.settings, filters=run.adapted) if run.adapted else run.settings
    are_close = run.partition.is_joint and run.setup.is_volume
    for group, rows in zip(groups, spans, strict=True):
        reader, step = next(readers) if rows else None, run.sample.view_step
        if reader and group[0].views is not None:
            reader, step = reader.take(step * group[0].views), 1
        yield Job(group, reader, settings, run.calibration, step, are_close, passes)


def jobs_of(run: Run, done: Set[int], size: int, scratch: Iterator[Path]) -> Iterator[Job]:
    """Yield the jobs for the slices that are not ``done``, in slabs that give ``size`` slices."""
    parts = run.partition.parts(size)
    missing = [one for one in parts if not done >= set(one.kept)]
    if missing:
        groups = _groups(run, _with_shared(run, missing, size, len(parts) > 1))
        yield from _jobs(run, groups, scratch, run.partition.passes(size))


def _trial_parts(run: Run, most: int) -> list[Part]:
    """Return the thinnest parts at the sample's rows, or at a trajectory's fullest views."""
    if isinstance(geometry := run.setup.geometry, VectorGeometry):
        parts = run.partition.parts(min(run.slab_size, TRIAL_SLICES))
        masses = abs(run.sample.raw_row().values).sum(axis=1)
        heights = geometry.z_ranges(0.0).mean(axis=1)[masses >= masses.max() / 2]
        height = 0.0 if geometry.is_leaning else np.sort(heights)[len(heights) // 2]
        return [min(parts, key=lambda part: abs(part.setup.grid.z_grid.centre - height))]
    parts = run.partition.parts(1)
    middles = np.array([one.rows.start + (one.used.start + one.used.stop - 1) / 2 for one in parts])
    indices = list(run.sample.rows)[: 1 if run.partition.is_joint else most]
    return [parts[abs(middles - index).argmin()] for index in indices]


def trial_slabs(run: Run, most: int) -> list[Subproblem]:
    """Return up to ``most`` of the sample's slices for a method, or one thin slab of a volume."""
    parts = _with_shared(run, _trial_parts(run, most), run.slab_size)
    return [slab for job in _jobs(run, [[one] for one in parts]) for slab, _ in job.slabs() if slab]
