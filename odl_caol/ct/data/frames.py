"""The mean of flat or dark frames, without the bright spots that gamma rays leave in them."""

import numpy as np
from numpy.typing import NDArray

from odl_caol.storage.arrays import StoredArray

FEWEST_TOGETHER = 4  # frames that are compared, and in memory at once
# A spot's least excess over the lowest frame: by the usual largest one, and by the reading.
NOISES, SHARE = 4, 0.2


def _sum_without_spots(frames: NDArray) -> NDArray:
    lowest = frames.min(axis=1, keepdims=True)
    excess = frames - lowest
    usual = np.quantile(excess[..., :: frames.shape[-1] // 256 + 1], 0.9, axis=2, keepdims=True)
    limit = np.maximum(NOISES * usual.max(axis=1, keepdims=True), SHARE * abs(lowest))
    return frames.shape[1] * frames.mean(1, np.float64, keepdims=True, where=~(excess > limit))


def mean_frame(frames: StoredArray | NDArray) -> NDArray:
    """Return the mean of ``frames`` ``(rows, frames, cells)``, with an axis of one frame."""
    count = frames.shape[1]
    groups = np.array_split(np.arange(count), max(count // FEWEST_TOGETHER, 1))
    parts = (np.asarray(frames[:, one[0] : one[-1] + 1], np.float32) for one in groups)
    with np.errstate(invalid="ignore"):  # a dead pixel may read NaN or infinity
        return np.asarray(sum(map(_sum_without_spots, parts))) / count
