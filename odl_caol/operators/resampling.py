"""Area averaging and interpolation between grids."""

from functools import lru_cache

import numpy as np
import scipy.sparse
from numpy.typing import NDArray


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
def _averaging(target: int, source: int, zoom: float) -> scipy.sparse.csr_array:
    return overlap_matrix(
        (np.arange(target + 1) - target / 2) * zoom, np.arange(source + 1) - source / 2
    )


def area_resample(image: NDArray, shape: tuple[int, ...], zoom: float) -> NDArray:
    """Average a 2-D image onto a grid with the same centre and pixels ``zoom`` times as wide.

    Outside the image lies zero. The transpose is ``area_resample(., ., 1 / zoom) / zoom**2``.
    """
    rows, columns = (_averaging(*sizes, zoom) for sizes in zip(shape, image.shape, strict=True))
    return np.ascontiguousarray((columns @ (rows @ image).T).T, image.dtype)
