"""Compilation and threads for the kernels.

Kernels release the GIL and run on one Python thread pool. Numba's own parallel layer is not used,
because its default aborts the process when two Python threads enter it at once.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

BLOCK_VALUES = 1 << 17
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_state = threading.local()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` at its first call, and cache it wherever a folder is writable."""
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:
        return numba.njit(function, nogil=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of an inner loop into its callers. Python cannot call it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def thread_count() -> int:
    """Return ``ODL_CAOL_THREADS``, else ``OMP_NUM_THREADS``, else the cores open to us."""
    for name in ("ODL_CAOL_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "").split(",")[0].strip()
        if value.isdigit() and int(value) > 0:
            return int(value)
        if value and name == "ODL_CAOL_THREADS":
            raise ValueError(f"{name} must be a positive whole number, got {value!r}")
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="odl_caol_kernel")


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return ``function(item)`` in order, computed by the caller and the kernels' threads."""
    items, threads = list(items), thread_count()
    if threads == 1 or len(items) < 2 or getattr(_state, "sharing", False):
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = deque(enumerate(items))

    def work() -> None:
        _state.sharing = True
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            _state.sharing = False
            waiting.clear()  # after an error or an interrupt, the others stop too

    # The caller works too: two threads woken at once are often put on one core.
    pool = _pool(threads - 1, os.getpid())
    helpers = [pool.submit(work) for _ in range(min(threads, len(items)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def split_range(length: int, parts: int) -> list[tuple[int, int]]:
    """Cut ``range(length)`` into at most ``parts`` nearly equal ``(start, stop)`` pairs."""
    parts = max(1, min(parts, length))
    return [(length * part // parts, length * (part + 1) // parts) for part in range(parts)]


def in_blocks(function: Callable[[slice], object], length: int, size: int) -> None:
    """Call ``function`` on parts of an axis, each with so few of ``size`` values as stay cached."""
    thread_map(lambda ends: function(slice(*ends)), split_range(length, -(-size // BLOCK_VALUES)))


class _BlasLimit:
    """A process-wide limit that the first user sets and the last one lifts."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    @contextmanager
    def hold(self) -> Iterator[None]:
        """Hold BLAS to one thread: its idle threads spin, and take the kernels' cores."""
        with self._lock:
            if self._users == 0:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


single_threaded_blas = _BlasLimit().hold
