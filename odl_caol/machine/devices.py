"""PyTorch's devices: their names, their free memory, and when the host may wait for one."""

import gc
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeAlias, Union

from odl_caol.checking.values import optional_module
from odl_caol.machine.memory import available_memory

if TYPE_CHECKING:
    import torch

Device: TypeAlias = Union[str, "torch.device"]
_waits = ContextVar("waits", default=True)


def gpu_count() -> int:
    """Return how many GPUs PyTorch sees."""
    return optional_module("torch", extra="torch").cuda.device_count()


def device_name(device: Device) -> str:
    """Return a PyTorch device as ODL names it: ``"cpu"``, or ``"cuda:0"`` with its index."""
    name, count = str(device), gpu_count()
    if name == "cuda" and count:
        name = f"cuda:{optional_module('torch', extra='torch').cuda.current_device()}"
    known = ["cpu", *(f"cuda:{index}" for index in range(count))]
    if name not in known:
        raise ValueError(f"PyTorch has no device {name!r} here, only {', '.join(known)}")
    return name


def gpu_index(device: Device | None) -> int | None:
    """Return the index of a CUDA device, and None for the CPU."""
    return None if str(device or "cpu") == "cpu" else int(device_name(str(device)).split(":")[1])


def on_gpu(index: int) -> AbstractContextManager[object]:
    """Return a context in which a GPU is PyTorch's current one."""
    return optional_module("torch", extra="torch").cuda.device(index)


def free_memory(device: Device) -> float:
    """Return the bytes that new tensors may take on a device."""
    if (index := gpu_index(device)) is None:
        return available_memory()
    cuda = optional_module("torch", extra="torch").cuda
    return cuda.mem_get_info(index)[0] + cuda.memory_reserved(index) - cuda.memory_allocated(index)


def release_memory() -> None:
    """Hand the blocks that PyTorch keeps for itself back to the GPU, where ASTRA can take them."""
    if torch := sys.modules.get("torch"):
        gc.collect()  # an error's frames hold tensors
        torch.cuda.empty_cache()


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether PyTorch or one of its CUDA libraries found a device full."""
    signs = "out of memory", "_ALLOC_FAILED"
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


def may_wait() -> bool:
    """Return whether a value may be fetched from a device just to check it."""
    return _waits.get()


@contextmanager
def waiting(allowed: bool) -> Iterator[None]:
    """Allow or forbid such checks, each of which leaves the device idle.

    While they are forbidden, tensors are taken as they are and stay where they are. A failure then
    turns into NaN, which the solver notices within a few steps.
    """
    token = _waits.set(allowed)
    try:
        yield
    finally:
        _waits.reset(token)
