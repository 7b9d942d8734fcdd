"""Whole numbers in place of an image's values."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from odl_caol.checking.values import finite, one_of
from odl_caol.storage.records import Record

DTYPES = ("float32", "uint8", "uint16")


@dataclass(frozen=True)
class Levels:
    """The numbers of an unsigned ``dtype``, spread evenly from ``low`` to ``high`` in 1/mm."""

    dtype: np.dtype
    low: float
    high: float

    @classmethod
    def of(cls, dtype: DTypeLike | None, value_range: Sequence[float] | None) -> "Levels | None":
        """Return the levels for these arguments of `reconstruct`, or None for single precision."""
        name = "float32" if dtype is None else dtype
        name = name.strip().lower() if isinstance(name, str) else np.dtype(name).name
        if one_of("dtype", name, DTYPES) == "float32":
            if value_range is not None:
                raise ValueError("a range of values needs the dtype uint8 or uint16")
            return None
        if value_range is None:
            raise ValueError(
                f"the dtype {name} needs a range: the values in 1/mm that become 0 and "
                f"{np.iinfo(name).max}"
            )
        ends = finite("the range of values", value_range, real=True).tolist()
        if np.shape(ends) != (2,) or ends[0] >= ends[1]:
            raise ValueError(f"the range of values must be a low and a higher one, got {ends}")
        return cls(np.dtype(name), *map(float, ends))

    @property
    def step(self) -> float:
        """The 1/mm from a level to the next."""
        return (self.high - self.low) / np.iinfo(self.dtype).max

    def record(self) -> Record:
        """Return what a file's settings say of them."""
        return {"dtype": self.dtype.name, "range": [self.low, self.high]}

    def nearest(self, picture: NDArray) -> NDArray:
        """Return the level that is nearest to each value of a ``picture``."""
        values = picture.astype(np.float64).clip(self.low, self.high)
        return np.rint((values - self.low) / self.step).astype(self.dtype)

    def warn_of_clipping(self, pictures: Iterable[NDArray], name: object) -> None:
        """Warn if the ``pictures`` of the file ``name`` have values that no level is near."""
        clipped = total = 0
        least = math.inf
        most = -math.inf
        for picture in pictures:
            is_beyond = (picture < self.low - self.step / 2) | (picture > self.high + self.step / 2)
            clipped += int(is_beyond.sum())
            total += picture.size
            least = min(least, picture.min())
            most = max(most, picture.max())
        if clipped:
            warnings.warn(
                f"{name}: the range {self.low:g}:{self.high:g} clips {100 * clipped / total:.2g}% "
                f"of the values, which run from {least:.4g} to {most:.4g} /mm",
                stacklevel=4,
            )
