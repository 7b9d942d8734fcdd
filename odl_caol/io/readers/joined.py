"""Arrays that follow each other along their first axis."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from odl_caol.storage.arrays import Box, StoredArray


class JoinedArray(StoredArray):
    """The concatenation of ``parts``, of which only those in need are read."""

    def __init__(self, parts: Sequence[StoredArray]) -> None:
        first = parts[0]
        for part in parts:
            if part.shape[1:] != first.shape[1:]:
                raise ValueError(
                    f"{part.files[0] if part.files else 'a file'}: has pictures of the shape "
                    f"{part.shape[1:]}, but the first one is {first.shape[1:]}"
                )
        self._parts = list(parts)
        self._starts = np.cumsum([0, *map(len, parts)]).tolist()
        self.shape = (self._starts[-1], *first.shape[1:])
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.chunks = first.chunks
        self.attrs = dict(first.attrs)
        self.files = tuple(dict.fromkeys(path for part in parts for path in part.files))

    def read(self, box: Box) -> NDArray:
        wanted = box[0]
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        for start, part in zip(self._starts, self._parts, strict=False):
            first = max(wanted.start, start)
            stop = min(wanted.stop, start + len(part))
            if first < stop:
                piece = part.read((slice(first - start, stop - start), *box[1:]))
                values[first - wanted.start : stop - wanted.start] = piece
        return values
