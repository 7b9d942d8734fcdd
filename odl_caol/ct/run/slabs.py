"""Reconstructing slabs, here or on Dask's workers."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from odl_caol._checks import optional_module
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.methods.method import SliceResult
from odl_caol.ct.methods.problem import StepCallback
from odl_caol.ct.preprocess.lazy import StoredSlab
from odl_caol.ct.run.settings import Settings
from odl_caol.ct.run.slice import solve_slice
from odl_caol.kernels.runtime import single_threaded_blas

Scheduler = Any  # a Dask client, or a scheduler's name
JOBS_IN_FLIGHT_PER_THREAD = 2
# A slice's index, its result, and the back end that made it.
Finished = tuple[int, SliceResult, str]


@dataclass(frozen=True)
class SlabJob:
    """The reconstruction of some slices. ``"auto"`` is resolved where it runs."""

    indices: range
    slab: Slab | StoredSlab
    settings: Settings
    view_step: int
    sample: range  # the slices that get the slower checks

    def results(self, callback: StepCallback | None = None) -> Iterator[Finished]:
        """Yield the slices one by one."""
        settings = self.settings.resolved()
        for index, scan in zip(self.indices, self.slab.slices(), strict=True):
            scan = scan.every_nth_view(self.view_step) if self.view_step > 1 else scan
            with single_threaded_blas():
                result = solve_slice(scan, settings, callback, index in self.sample)
            yield index, result, settings.backend


class Job(Protocol):
    """Work on some slices, which can be sent to a worker."""

    def results(self, callback: StepCallback | None = None) -> Iterator[Finished]:
        """Yield the slices one by one."""


def worker_threads(scheduler: Scheduler) -> int:
    """Return how many jobs a scheduler runs at once."""
    return max(sum(scheduler.nthreads().values()), 1) if hasattr(scheduler, "nthreads") else 4


def slab_ranges(wanted: list[int], largest: int, scheduler: Scheduler) -> list[range]:
    """Cut rising indices into runs of at most so many, and enough of them for all workers."""
    if scheduler is not None:
        jobs = JOBS_IN_FLIGHT_PER_THREAD * worker_threads(scheduler)
        largest = min(largest, math.ceil(len(wanted) / jobs))
    ranges: list[range] = []
    for index in wanted:
        if ranges and ranges[-1].stop == index and len(ranges[-1]) < largest:
            ranges[-1] = range(ranges[-1].start, index + 1)
        else:
            ranges.append(range(index, index + 1))
    return ranges


class _Task:
    """Hides a job from Dask, which would take its data classes apart and build them anew."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def __call__(self) -> list[Finished]:
        return list(self.job.results())


def across_workers(jobs: Iterable[Job], scheduler: Scheduler) -> Iterator[Finished]:
    """Yield the results a batch at a time, so that few are in memory and a checkpoint keeps up."""
    dask, jobs = optional_module("dask", extra="dask"), iter(jobs)
    while batch := list(
        itertools.islice(jobs, JOBS_IN_FLIGHT_PER_THREAD * worker_threads(scheduler))
    ):
        tasks = [dask.delayed(_Task(job), name=None, pure=False)() for job in batch]
        yield from itertools.chain.from_iterable(dask.compute(*tasks, scheduler=scheduler))
