"""Unsigned counts in a signed type, as MRC files of 8 and 16 bits often have them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.source import CELL, SLICE, VIEW
from odl_caol.storage.arrays import Box, StoredArray

SAMPLED_SLICES = 8
SAMPLED_VIEWS = 4
NEGATIVE_SHARE = 0.01  # fewer rays are bad cells
DEPTH = 1 / 64  # of the type's lowest value, which no error of a dark field reaches


def _is_signed(array: StoredArray) -> bool:
    return array.dtype.kind == "i" and array.dtype.itemsize <= 2


def _half_range(dtype: np.dtype) -> int:
    return 1 << (8 * dtype.itemsize - 1)


class _Unsigned(StoredArray):
    def __init__(self, stored: StoredArray, is_lowered: bool) -> None:
        self._stored = stored
        self._offset = _half_range(stored.dtype) if is_lowered else 0
        self.dtype = np.dtype(f"u{stored.dtype.itemsize}")
        self.shape = stored.shape
        self.chunks = stored.chunks
        self.files = stored.files
        self.attrs = stored.attrs

    def read(self, box: Box) -> NDArray:
        # Both steps wrap around.
        return self._stored.read(box).astype(self.dtype) + self.dtype.type(self._offset)


@dataclass(frozen=True)
class Signing:
    """How counts got into the signed ``dtype``: lowered by half its range, or else wrapped."""

    dtype: np.dtype
    is_lowered: bool
    is_certain: bool = True

    def undone(self, array: StoredArray) -> StoredArray:
        """Return the counts of an ``array``, or itself if it has another type."""
        is_alike = _is_signed(array) and array.dtype.itemsize == self.dtype.itemsize
        return _Unsigned(array, self.is_lowered) if is_alike else array

    def __str__(self) -> str:
        half = _half_range(self.dtype)
        start = f"the counts are stored as signed {self.dtype.name} and fall far below 0, so"
        if not self.is_lowered:
            return f"{start} they are read as unsigned numbers that have wrapped around"
        doubt = "" if self.is_certain else ". If they have wrapped around, store them as unsigned"
        return f"{start} {half} is added to them{doubt}"


def _sample(array: StoredArray) -> NDArray:
    for axis, count in (SLICE, SAMPLED_SLICES), (VIEW, SAMPLED_VIEWS):
        array = array.take(axis, np.unique(np.linspace(0, array.shape[axis] - 1, count, dtype=int)))
    return np.asarray(array, float).reshape(-1, array.shape[CELL])


def _is_far_below_zero(rows: NDArray, half: int) -> bool:
    """Return whether many values of ``rows`` are lower than noise around 0 would make them."""
    negative = rows[(rows < 0) & (rows > -half)]  # the lowest value marks gaps
    if negative.size <= NEGATIVE_SHARE * rows.size or rows.shape[1] < 2:
        return False
    return bool(-np.median(negative) > max(DEPTH * half, 3 * np.median(abs(np.diff(rows)))))


def signing_of(
    bright: Iterable[StoredArray], dark: StoredArray | None = None, photons: object = None
) -> Signing | None:
    """Return how unsigned counts were stored, or None if they are what they seem.

    ``bright`` are the views and the flat fields, each ``(slices, views, cells)``. The ``dark``
    field or a number of ``photons`` decides where those cannot.
    """
    arrays = list(filter(_is_signed, bright))
    if not arrays:
        return None
    dtype = arrays[0].dtype
    half = _half_range(dtype)
    samples = list(map(_sample, arrays))
    if not any(_is_far_below_zero(rows, half) for rows in samples):
        return None
    if dark is not None and _is_signed(dark):
        return Signing(dtype, bool(np.median(_sample(dark)) < -half / 2))
    # Neighbours of unlike sign lie close together in the right reading, and far apart in the other.
    rows = np.vstack(samples)
    steps = abs(np.diff(rows))[np.diff(rows < 0)]
    if steps.size and np.mean(rows >= 0) > NEGATIVE_SHARE:
        return Signing(dtype, bool(np.median(steps) < half))
    if isinstance(photons, float):
        return Signing(dtype, photons <= half)
    return Signing(dtype, is_lowered=True, is_certain=False)
