"""Arrays of formats that can only be read whole."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from odl_caol.machine.memory import fits_in_memory
from odl_caol.storage.arrays import Box, StoredArray
from odl_caol.storage.files import reading


class WholeArray(StoredArray):
    """The array that ``load`` returns for a path. ``load`` must pickle."""

    def __init__(
        self,
        path: Path,
        load: Callable[[Path], NDArray],
        shape: Sequence[int],
        dtype: DTypeLike,
        attrs: Mapping[str, object] | None = None,
    ) -> None:
        self.files, self._load, self.attrs = (path.absolute(),), load, dict(attrs or {})
        self.shape, self.dtype = tuple(shape), np.dtype(dtype)
        self.chunks = tuple(max(length, 1) for length in shape)

    def read(self, box: Box) -> NDArray:
        fits_in_memory(f"reading {self.files[0]}", 2 * self.size * self.dtype.itemsize)
        with reading(self.files[0], "an array"):
            return np.asarray(self._load(self.files[0]).reshape(self.shape)[box], self.dtype)
