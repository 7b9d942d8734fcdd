"""Arrays that know their shape without being read, and read only the part that is asked for."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Box = tuple[slice, ...]
BLOCK_BYTES = 16e6  # read at once, unless a chunk is larger


class StoredArray:
    """A subclass sets the attributes and supplies `read`. It holds no open file, so it pickles.

    Attributes
    ----------
    chunks
        The shape of the pieces that can only be read whole.
    files
        The files that hold the values.
    attrs
        What the file says about the array, such as ``"units"`` or ``"pixel_size"`` in mm.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    files: tuple[Path, ...] = ()
    attrs: Mapping[str, object] = MappingProxyType({})

    def read(self, box: Box) -> NDArray:
        """Return the values within one non-empty ``slice(start, stop)`` an axis."""
        raise NotImplementedError

    def checked(self) -> "StoredArray":
        """Return the array once it is chosen, after the checks that are too slow for a listing."""
        return self

    def as_recorded(self) -> "StoredArray":
        """Return the values of a detector: without what the format does to show an image."""
        return self

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        whole = tuple(slice(0, length) for length in self.shape)
        return np.asarray(
            self.read(whole) if self.size else np.empty(self.shape, self.dtype), dtype
        )

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> NDArray:
        array, parts = self, index if isinstance(index, tuple) else (index,)
        for axis, part in enumerate(parts):
            array = array.take(axis, part)
        return np.asarray(array)[tuple(_kept(part) for part in parts)]

    def take(self, axis: int, wanted: slice | ArrayLike) -> "StoredArray":
        """Return some entries of an axis, unread."""
        indices = [np.arange(length) for length in self.shape]
        indices[axis] = np.atleast_1d(indices[axis][wanted])  # type: ignore[index]
        return _Selection(self, indices, range(self.ndim))

    def with_axes(self, axes: Sequence[int | None]) -> "StoredArray":
        """Return these axes in this order. None adds one of length 1, and such may be left out."""
        return _Selection(self, [np.arange(length) for length in self.shape], axes)

    def broadcast(self, axis: int, length: int) -> "StoredArray":
        """Return the array with its one entry along an axis repeated."""
        indices = [np.arange(own) for own in self.shape]
        indices[axis] = np.zeros(length, np.intp)
        return _Selection(self, indices, range(self.ndim))

    def squeezed(self) -> "StoredArray":
        """Return the array without its axes of length 1."""
        return self.with_axes([axis for axis, length in enumerate(self.shape) if length != 1])

    def blocks(self, axis: int) -> Iterator[slice]:
        """Cut an axis into parts that hold whole chunks, and can each be read at once."""
        chunk, length = self.chunks[axis], self.shape[axis]
        step = chunk * max(1, int(BLOCK_BYTES * length / (chunk * self.size * self.dtype.itemsize)))
        return (slice(start, min(start + step, length)) for start in range(0, length, step))


def _kept(part: int | slice) -> int | slice:
    return slice(None) if isinstance(part, slice) else 0


class MemoryArray(StoredArray):
    """Values that have been read already."""

    def __init__(self, values: ArrayLike, attrs: Mapping[str, object] | None = None) -> None:
        self.values, self.attrs = np.asarray(values), dict(attrs or {})
        self.shape, self.dtype = self.values.shape, self.values.dtype
        self.chunks = (1,) * self.ndim

    def read(self, box: Box) -> NDArray:
        return np.array(self.values[box])

    # A part is cut out at once, so that a worker is not sent the rest.
    def take(self, axis: int, wanted: slice | ArrayLike) -> "MemoryArray":
        wanted = wanted if isinstance(wanted, slice) else np.atleast_1d(wanted)
        return MemoryArray(self.values[(*[slice(None)] * axis, wanted)], self.attrs)

    def with_axes(self, axes: Sequence[int | None]) -> "MemoryArray":
        return MemoryArray(_rearranged(self.values, axes), self.attrs)


def _rearranged(values: NDArray, axes: Sequence[int | None]) -> NDArray:
    shown = [axis for axis in axes if axis is not None]
    order = shown + [axis for axis in range(values.ndim) if axis not in shown]
    return values.transpose(order).reshape([1 if a is None else values.shape[a] for a in axes])


def _runs(wanted: NDArray, chunk: int, chunks_at_once: float = math.inf) -> list[slice]:
    """Cut rising indices where they skip a chunk, and after so many chunks."""
    places = wanted // chunk
    starts = (np.diff(places) > 1) | (np.diff((places - places[0]) // chunks_at_once) > 0)
    cuts = [0, *(np.flatnonzero(starts) + 1).tolist(), len(wanted)]
    return [slice(*pair) for pair in itertools.pairwise(cuts)]


def _gather(array: StoredArray, indices: list[NDArray]) -> NDArray:
    """Read the given rising indices of each axis, touching each chunk once."""
    runs = [_runs(*pair) for pair in zip(indices, array.chunks, strict=True)]
    spans = [
        max(np.ptp(wanted[run]) + 1 for run in axis_runs)
        for wanted, axis_runs in zip(indices, runs, strict=True)
    ]
    size = math.prod(map(float, spans)) * array.dtype.itemsize
    if size > BLOCK_BYTES:
        counts = np.divide(spans, array.chunks)
        axis = next((a for a, count in enumerate(counts) if count >= size / BLOCK_BYTES), None)
        axis = int(counts.argmax()) if axis is None else axis
        at_once = max(1, int(counts[axis] * BLOCK_BYTES / size))
        runs[axis] = _runs(indices[axis], array.chunks[axis], at_once)
    result = np.empty([len(wanted) for wanted in indices], array.dtype)
    for place in itertools.product(*runs):
        parts = [wanted[run] for wanted, run in zip(indices, place, strict=True)]
        values = array.read(tuple(slice(int(part[0]), int(part[-1]) + 1) for part in parts))
        for axis, part in enumerate(parts):
            if (np.diff(part) != 1).any():
                values = values.take(part - part[0], axis)
        result[place] = values
    return result


class _Selection(StoredArray):
    def __init__(
        self, base: StoredArray, indices: list[NDArray], axes: Sequence[int | None]
    ) -> None:
        # A selection of a selection is read in one go, unless it repeats an added axis.
        if isinstance(base, _Selection) and all(
            axis is not None or len(wanted) == 1
            for axis, wanted in zip(base.axes, indices, strict=True)
        ):
            chosen = list(base.indices)
            for axis, wanted in zip(base.axes, indices, strict=True):
                if axis is not None:
                    chosen[axis] = chosen[axis][wanted]
            axes = [None if axis is None else base.axes[axis] for axis in axes]
            base, indices = base.base, chosen
        self.base: StoredArray = base
        self.indices: list[NDArray] = indices
        self.axes: list[int | None] = list(axes)
        self.shape = tuple(1 if axis is None else len(indices[axis]) for axis in axes)
        self.chunks = tuple(1 if axis is None else base.chunks[axis] for axis in axes)
        self.dtype, self.files, self.attrs = base.dtype, base.files, dict(base.attrs)

    def read(self, box: Box) -> NDArray:
        indices = list(self.indices)
        for axis, part in zip(self.axes, box, strict=True):
            if axis is not None:
                indices[axis] = indices[axis][part]
        rising = [np.unique(wanted, return_inverse=True) for wanted in indices]
        values = _gather(self.base, [wanted for wanted, _ in rising])
        for axis, (_, order) in enumerate(rising):
            if (np.diff(order) != 1).any():
                values = values.take(order, axis)
        return _rearranged(values, self.axes)
