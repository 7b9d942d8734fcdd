"""Area averaging and interpolation between grids."""

from functools import lru_cache

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from odl_caol.kernels.arrays import Array, contiguous, empty_on, is_tensor, like
from odl_caol.kernels.sparse import SparseMap


def overlap_matrix(target_edges: NDArray, source_edges: NDArray) -> scipy.sparse.csr_array:
    """Return the share of each target cell (a row) that each source cell (a column) covers."""
    cuts = np.union1d(target_edges, source_edges)
    cuts = cuts[cuts >= max(target_edges[0], source_edges[0])]
    cuts = cuts[cuts <= min(target_edges[-1], source_edges[-1])]
    rows, columns = (
        np.searchsorted(edges, cuts[:-1], side="right") - 1
        for edges in (target_edges, source_edges)
    )
    shares = np.diff(cuts) / np.diff(target_edges)[rows]
    shape = (len(target_edges) - 1, len(source_edges) - 1)
    return scipy.sparse.csr_array((shares, (rows, columns)), shape=shape)


def interpolation_matrix(places: NDArray, count: int) -> scipy.sparse.csr_array:
    """Return linear interpolation of ``count`` samples in single precision, flat beyond them."""
    places = places.clip(0, count - 1)
    left = places.astype(np.int64)
    columns = np.stack([left, np.minimum(left + 1, count - 1)], axis=1)
    shares = np.stack([1 - (places - left), places - left], axis=1, dtype=np.float32)
    starts = np.arange(0, columns.size + 1, 2)
    return scipy.sparse.csr_array((shares.ravel(), columns.ravel(), starts), (len(places), count))


@lru_cache(maxsize=16)
def _averaging(target: int, source: int, zoom: float, device: str | None) -> SparseMap:
    edges = (np.arange(target + 1) - target / 2) * zoom, np.arange(source + 1) - source / 2
    return SparseMap(overlap_matrix(*edges), empty_on(device))


def area_resample(image: Array, shape: tuple[int, ...], zoom: float) -> Array:
    """Average the last two axes onto a grid with the same centre and pixels ``zoom`` times as wide.

    Outside the image lies zero. The transpose is ``area_resample(., ., 1 / zoom) / zoom**2``.
    """
    device = str(image.device) if is_tensor(image) else None
    result = image.astype(np.float64) if device is None and image.ndim == 2 else image
    for size, axis in zip(shape, (-2, -1), strict=True):
        result = _averaging(size, image.shape[axis], zoom, device)(result, axis)
    return contiguous(like(result, image))


def _cubic_matrix(target: int, source: int, zoom: float) -> scipy.sparse.csr_array:
    places = (np.arange(target) - (target - 1) / 2) * zoom + (source - 1) / 2
    columns = np.floor(places)[:, None].astype(int) + np.arange(-1, 3)
    gaps = abs(columns - places[:, None])
    shares = np.where(gaps < 1, 1 + gaps**2 * (1.5 * gaps - 2.5), (1 - gaps) * (gaps - 2) ** 2 / 2)
    entries = np.arange(target).repeat(4), columns.clip(0, source - 1).ravel()
    return scipy.sparse.csr_array((shares.ravel(), entries), (target, source))


def cubic_resample(image: Array, shape: tuple[int, ...], zoom: float) -> Array:
    """Interpolate the last two axes by Catmull-Rom splines, onto a grid as in `area_resample`."""
    for size, axis in zip(shape, (-2, -1), strict=True):
        image = SparseMap(_cubic_matrix(size, image.shape[axis], zoom), image)(image, axis)
    return contiguous(image)
