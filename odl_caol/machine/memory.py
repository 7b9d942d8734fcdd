"""How much memory this process may still take."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, for cgroup v2 and v1: the limit, the use, the cache, and the part of that which
# tmpfs holds, so that the kernel cannot drop it.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "file", "shmem"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache", "total_shmem"),
}


def _left_in_cgroup(folder: Path, limit: str, use: str, cache: str, held: str) -> int:
    left = int((folder / limit).read_text())
    with suppress(OSError):
        left -= int((folder / use).read_text())
        statistics = dict(
            line.split() for line in (folder / "memory.stat").read_text().splitlines()
        )
        left += int(statistics.get(cache, 0)) - int(statistics.get(held, 0))
    return left


def _cgroup_limits() -> Iterator[int]:
    """Yield what is left in the process's control group, and in each that holds it."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _CGROUP_FILES:
                own = Path(group.lstrip("/"))
                for part in (own, *own.parents):
                    with suppress(OSError, ValueError):  # no limit reads "max"
                        yield _left_in_cgroup(
                            CGROUPS / controller / part, *_CGROUP_FILES[controller]
                        )


def _limits() -> Iterator[tuple[float, str]]:
    yield psutil.virtual_memory().available, ""
    for left in _cgroup_limits():
        yield left, " within the limit of this container or job"
    node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    process = psutil.Process()
    if megabytes := node or per_cpu * max(cpus, 1):
        yield megabytes * 2**20 - process.memory_info().rss, " within the SLURM job's limit"
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        yield limit - process.memory_info().vms, " within the process's ulimit"


def available_memory() -> float:
    """Return the bytes that the machine, a container or SLURM leaves."""
    return min(_limits())[0]


def fits_in_memory(job: str, size: float, advice: str = "", of_worker: float | None = None) -> None:
    """Refuse a job that needs more bytes than this process has left, or than a worker has."""
    if size < 1e6:
        return
    available, cause = (
        min(_limits()) if of_worker is None else (of_worker, " to each job of a worker")
    )
    if size > available:
        raise MemoryError(
            f"{job} needs about {size / 1e9:,.2f} GB of memory, and {max(available, 0) / 1e9:,.2f} "
            f"GB is available{cause}" + (f". {advice}" if advice else "")
        )
