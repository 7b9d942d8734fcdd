"""Where a job runs: what ``"auto"`` stands for, as a back end and as a device."""

import itertools
import math
import warnings
from contextlib import suppress
from functools import cache

from odl_caol._devices import Device, device_name, free_memory, gpu_count
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.projectors.choice import available_backends, has_own_kernels, resolve_backend
from odl_caol.ct.run.trials import SIZES, race, trial

ALLOWED_DIFFERENCE = 0.05  # between the errors of a trial, as a share of them


@cache
def _pytorch_sees_a_gpu() -> bool:
    with suppress(ImportError, OSError):  # the second is a broken installation's
        if gpu_count():
            return True
    warnings.warn(
        "the GPU can take only the projections, which are a third to a half of the work. With a "
        "CUDA build of PyTorch (the extra 'torch'), the filters and the solver run there too.",
        stacklevel=2,
    )
    return False


def candidate(backend: str, device: Device | None, seat: int | None = None) -> str | None:
    """Return the named device, or the one that ``"auto"`` tries; for a worker, by its seat."""
    if str(device) == "auto":
        if backend not in ("auto", "astra_cuda") or "astra_cuda" not in available_backends():
            return None
        if not _pytorch_sees_a_gpu():
            return None
        device = "cuda"
    if str(device) == "cuda" and seat is not None and gpu_count():
        device = f"cuda:{seat % gpu_count()}"
    return None if device is None else device_name(device)


def gpus_for(backend: str, device: Device | None) -> int:
    """Return how many devices the workers of this machine would spread over."""
    if candidate(backend, device) is None:
        return 0
    return gpu_count() if str(device) in ("auto", "cuda") else 1


def device_memory(backend: str, device: Device | None, seat: int | None, threads: int) -> float:
    """Return the bytes that each of so many threads has on its device; without one, infinity."""
    name = candidate(backend, device, seat)
    if name is None or (str(device) == "auto" and not _is_trusted(name)):
        return math.inf
    return free_memory(name) / math.ceil(threads / gpus_for(backend, device))


@cache
def objection(device: str) -> str | None:
    """Return why a device is not to be trusted, if small scans show a reason."""
    try:
        resolve_backend("astra_cuda", device)
        for (kind, (size, _)), is_fbp in itertools.product(SIZES.items(), (True, False)):
            cpu, gpu = (
                trial(kind, size, is_fbp, *one).error for one in [(), ("astra_cuda", device)]
            )
            if not abs(gpu / cpu - 1) < ALLOWED_DIFFERENCE:
                return f"a small {kind} has an error of {gpu:.1%} there, and {cpu:.1%} on the CPU"
    except Exception as error:  # ASTRA raises plain Exceptions
        return str(error)
    return None


@cache
def _is_trusted(device: str) -> bool:
    if reason := objection(device):
        warnings.warn(f"{device} is not used, since {reason}. Run 'odl-caol doctor'.", stacklevel=2)
    return reason is None


@cache
def _wins_race(kind: str, size: int, is_fbp: bool, device: str | None) -> bool:
    return race(kind, size, is_fbp, "astra_cuda", device) < race(kind, size, is_fbp)


def _is_faster(scan: Slab | None, is_fbp: bool, device: str | None) -> bool:
    if scan is None or not has_own_kernels():
        return True
    kind = "cone" if scan.geometry.is_cone else "slice" if scan.grid.is_slice else "stack"
    side = scan.grid.size ** (1 / 3) if kind == "cone" else math.sqrt(math.prod(scan.image_shape))
    least, most = SIZES[kind]
    return _wins_race(kind, min(max(2 ** round(math.log2(side)), least), most), is_fbp, device)


def place(
    backend: str, device: Device | None, scan: Slab | None, is_fbp: bool, seat: int | None
) -> tuple[str, str | None]:
    """Return the back end and the device for a slab like ``scan``."""
    name = candidate(backend, device, seat)
    if name is not None and str(device) == "auto":
        if _is_trusted(name) and (backend != "auto" or _is_faster(scan, is_fbp, name)):
            return "astra_cuda", name
        return resolve_backend("native" if backend == "auto" else backend), None
    chosen = resolve_backend(backend, name)
    if (backend, chosen, name) == ("auto", "astra_cuda", None) and not _is_faster(
        scan, is_fbp, None
    ):
        return "native", None
    return chosen, name
