"""Views that a scanner has moved on purpose, or has seen move, put back by whole pixels."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.source import CELL, SLICE, VIEW, Field, Source
from odl_caol.storage.arrays import Box, StoredArray


class _Moved(StoredArray):
    """``frames`` moved by each view's ``shifts``, with the edge repeated where they leave a gap.

    Unless they are ``per_view``, their mean is moved.
    """

    def __init__(self, frames: StoredArray, shifts: NDArray, per_view: bool = True) -> None:
        self._frames = frames
        self._shifts = shifts
        self._per_view = per_view
        self.shape = (frames.shape[SLICE], len(shifts), frames.shape[CELL])
        self.dtype = frames.dtype if per_view else np.dtype(np.float32)
        self.chunks = (frames.chunks[SLICE], 1, frames.shape[CELL])
        self.files = frames.files
        self.attrs = frames.attrs

    def _origins(self, box: Box, axis: int, shifts: NDArray) -> NDArray:
        """Return for each view where the entries of an ``axis`` within the ``box`` are stored."""
        wanted = np.arange(box[axis].start, box[axis].stop)
        return (wanted - shifts[:, None]).clip(0, self.shape[axis] - 1)

    def read(self, box: Box) -> NDArray:
        down, across = self._shifts[box[VIEW]].T
        rows = self._origins(box, SLICE, down)
        cells = self._origins(box, CELL, across)
        top = int(rows.min())
        band = self._frames.take(SLICE, slice(top, int(rows.max()) + 1))
        frames = self._frames_of(band, box[VIEW])
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        for view, frame in enumerate(frames):
            values[:, view] = frame[np.ix_(rows[view] - top, cells[view])]
        return values

    def _frames_of(self, band: StoredArray, views: slice) -> Iterator[NDArray]:
        if not self._per_view:
            yield from itertools.repeat(np.asarray(band).mean(VIEW), views.stop - views.start)
            return
        band = band.take(VIEW, views)
        for block in band.blocks(VIEW):
            yield from band[:, block].swapaxes(SLICE, VIEW)


def shifted(source: Source, shifts: NDArray) -> Source:
    """Return the ``source`` with each view moved by its ``shifts``, to higher rows and cells.

    Whole pixels keep the counts and their noise as they are. The fields move with the views.
    """
    whole = np.rint(shifts).astype(int)
    if not whole.any():
        return source

    def moved(field: Field) -> Field:
        return replace(field, frames=_Moved(field.frames, whole, field.per_view), per_view=True)

    return replace(
        source,
        values=_Moved(source.values, whole),
        weights=None if source.weights is None else _Moved(source.weights, whole),
        flats=tuple(map(moved, source.flats)),
        dark=source.dark and moved(source.dark),
    )
