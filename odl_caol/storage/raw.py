"""Arrays that lie in a file as plain bytes."""

import copy
import itertools
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from odl_caol.storage.arrays import Box, StoredArray
from odl_caol.storage.files import writing

LONGEST_FRAME = 1 << 16  # bytes


def read_box(
    file: BinaryIO, offset: int, shape: Sequence[int], dtype: np.dtype, box: Box
) -> NDArray:
    """Read part of a C-ordered array. A memory map would count as the process's own memory."""
    lengths = [part.stop - part.start for part in box]
    # From the last axis that is cut on, whole lines of the array lie side by side.
    split = max((a for a in range(len(shape) - 1) if lengths[a] < shape[a]), default=0)
    values = np.empty([*lengths[: split + 1], *shape[split + 1 :]], dtype)
    for place in itertools.product(*map(range, lengths[:split])):
        start = [part.start + index for part, index in zip(box, (*place, 0), strict=False)]
        start += [0] * (len(shape) - len(start))
        file.seek(offset + dtype.itemsize * int(np.ravel_multi_index(start, shape) if shape else 0))
        target = np.reshape(values[place] if place else values, -1).view(np.uint8)
        if file.readinto(target.data) != target.size:  # type: ignore[attr-defined]
            raise ValueError(f"{file.name}: is cut short")
    return values[..., box[-1]] if len(shape) > 1 else values


class RawArray(StoredArray):
    """A C-ordered array that begins ``offset`` bytes into a file."""

    def __init__(
        self,
        path: Path,
        shape: Sequence[int],
        dtype: DTypeLike,
        offset: int = 0,
        attrs: Mapping[str, object] | None = None,
    ) -> None:
        self.path, self.offset, self.attrs = path.absolute(), int(offset), dict(attrs or {})
        self.shape, self.dtype = tuple(map(int, shape)), np.dtype(dtype)
        self.chunks, self.files = (*[1] * (self.ndim - 1), *self.shape[-1:]), (self.path,)
        needed, found = self.offset + self.size * self.dtype.itemsize, path.stat().st_size
        if found < needed:
            raise ValueError(
                f"{path}: is cut short: it has {found:,} bytes, and {self.dtype} values of the "
                f"shape {self.shape} need {needed:,}"
            )

    def _frame(self, path: Path) -> tuple[bytes, bytes, int]:
        """Return what a file would have before and after the values, and its size."""
        with path.open("rb", buffering=0) as file:
            head = file.read(min(self.offset, LONGEST_FRAME))
            file.seek(self.offset + self.size * self.dtype.itemsize)
            return head, file.read(LONGEST_FRAME), file.seek(0, os.SEEK_END)

    @cached_property
    def _own_frame(self) -> tuple[bytes, bytes, int]:
        return self._frame(self.path)

    def twin(self, path: Path) -> "RawArray | None":
        """Return the array of a file that differs from this one's in nothing but the values."""
        if (
            max(map(len, self._own_frame[:2])) >= LONGEST_FRAME
            or self._frame(path) != self._own_frame
        ):
            return None
        twin = copy.copy(self)
        twin.path, twin.files = path, (path,)
        return twin

    def read(self, box: Box) -> NDArray:
        with self.path.open("rb") as file:
            return read_box(file, self.offset, self.shape, self.dtype, box)


def regrouped(array: StoredArray, path: Path) -> RawArray:
    """Copy a 3-D array into a file from which its first axis can be read entry by entry."""
    line = array.shape[2] * array.dtype.itemsize
    with writing(path), path.open("wb") as file:
        for first in range(0, len(array), array.chunks[0]):
            band = array.take(0, slice(first, first + array.chunks[0]))
            for block in band.blocks(1):
                for index, values in enumerate(band[:, block], first):
                    file.seek((index * array.shape[1] + block.start) * line)
                    file.write(np.ascontiguousarray(values).data)
    return RawArray(path, array.shape, array.dtype)
