"""Jobs on Dask's workers, each of which takes a GPU of its own."""

import itertools
import os
import socket
from collections.abc import Iterable, Iterator
from typing import Any

from odl_caol.checking.values import optional_module
from odl_caol.ct.run.job import Finished, Job
from odl_caol.ct.run.placement import device_memory
from odl_caol.ct.run.settings import Settings
from odl_caol.machine.memory import available_memory

Scheduler = Any  # a Dask client, or a scheduler's name
JOBS_IN_FLIGHT_PER_THREAD = 2


def _gpu_pool() -> tuple[str, str | None]:
    return socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES")


def _seats(scheduler: Scheduler) -> dict[str, tuple[int, int]]:
    """Return by address a worker's place among those that see the same GPUs, and their threads."""
    if not hasattr(scheduler, "nthreads"):
        return {}
    pools, threads, seats = scheduler.run(_gpu_pool), scheduler.nthreads(), {}
    for address, pool in pools.items():
        peers = sorted(other for other in pools if pools[other] == pool)
        seats[address] = peers.index(address), sum(threads.get(one, 1) for one in peers)
    return seats


def worker_threads(scheduler: Scheduler) -> int:
    """Return how many jobs a scheduler runs at once."""
    if hasattr(scheduler, "nthreads"):
        return max(sum(scheduler.nthreads().values()), 1)
    if scheduler in (None, "synchronous", "sync", "single-threaded"):
        return 1
    config = optional_module("dask", extra="dask").config
    pool = getattr(config.get("pool", None), "_max_workers", None)
    return (
        pool
        or config.get("num_workers", None)
        or optional_module("dask.system", extra="dask").CPU_COUNT
    )


def worker_memory(scheduler: Scheduler) -> float | None:
    """Return the bytes that any one job can count on. Without a scheduler, that is all there is."""
    if scheduler is None:
        return None
    is_client = hasattr(scheduler, "scheduler_info")
    workers = scheduler.scheduler_info(n_workers=-1)["workers"].values() if is_client else []
    limits = [one["memory_limit"] / one["nthreads"] for one in workers if one.get("memory_limit")]
    return min(limits, default=available_memory() / worker_threads(scheduler))


def jobs_in_flight(scheduler: Scheduler) -> int:
    """Return how many jobs keep a scheduler busy."""
    return 1 if scheduler is None else JOBS_IN_FLIGHT_PER_THREAD * worker_threads(scheduler)


def least_device_memory(scheduler: Scheduler, settings: Settings) -> float:
    """Return the bytes that any one job can count on having on its device."""
    place = settings.backend, settings.device
    asked = [
        scheduler.submit(device_memory, *place, *seat, workers=[address], pure=False)
        for address, seat in _seats(scheduler).items()
    ]
    return (
        min(scheduler.gather(asked))
        if asked
        else device_memory(*place, None, worker_threads(scheduler))
    )


class _Task:
    """Hides a job from Dask, which would take its data classes apart and build them anew."""

    def __init__(self, job: Job, number: int, seats: dict[str, tuple[int, int]]) -> None:
        self.job, self.number, self.seats = job, number, seats

    def __call__(self) -> list[Finished]:
        address = self.seats and optional_module("distributed", extra="dask").get_worker().address
        return list(self.job.results(seat=self.seats.get(address or "", [self.number])[0]))


def across_workers(jobs: Iterable[Job], scheduler: Scheduler) -> Iterator[Finished]:
    """Yield the results a batch at a time, so that few are in memory and a checkpoint keeps up."""
    dask, numbered = optional_module("dask", extra="dask"), enumerate(jobs)
    while batch := list(itertools.islice(numbered, jobs_in_flight(scheduler))):
        seats = _seats(scheduler)
        tasks = [
            dask.delayed(_Task(job, number, seats), name=None, pure=False)()
            for number, job in batch
        ]
        # Its pool of processes would hand one worker six jobs at once.
        options = {"chunksize": 1} if scheduler in ("processes", "multiprocessing") else {}
        yield from itertools.chain.from_iterable(
            dask.compute(*tasks, scheduler=scheduler, **options)
        )
