"""Ray tracing through a volume along any rays, one by one, by Joseph's method.

This is for the geometries that `columns` cannot take, such as a tilted axis or detector.
"""

import math

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.runtime import compiled, split_range, thread_count, thread_map


class ObliqueTracer:
    """The mean line integral of each cell's rays, and the transpose.

    ``points`` and ``directions`` are ``(cells, rays a cell, 3)``, in voxels from the first one's
    centre, and in voxels a unit of length.
    """

    def __init__(self, points: NDArray, directions: NDArray, shape: tuple[int, ...]) -> None:
        self._rays, self._shape = np.concatenate([points, directions], axis=-1), shape

    def project(self, volume: NDArray) -> NDArray:
        """Return the line integrals."""
        padded, sums = np.pad(volume, 1), np.zeros(len(self._rays), volume.dtype)
        thread_map(
            lambda part: _trace(padded, self._rays[slice(*part)], sums[slice(*part)], False),
            split_range(len(sums), thread_count()),
        )
        return sums

    def back_project(self, values: NDArray) -> NDArray:
        """Apply the transpose of `project`."""

        def spread(part: tuple[int, int]) -> NDArray:
            padded = np.zeros([size + 2 for size in self._shape], values.dtype)
            _trace(padded, self._rays[slice(*part)], values.flat[slice(*part)], True)
            return padded[1:-1, 1:-1, 1:-1]

        return np.sum(thread_map(spread, split_range(len(self._rays), thread_count())), axis=0)


@compiled
def _trace(padded: NDArray, rays: NDArray, values: NDArray, backward: bool) -> None:
    flat, sizes = padded.ravel(), np.array(padded.shape) - 2
    strides = np.array(padded.strides) // padded.itemsize
    for cell in range(len(rays)):
        total = 0.0
        for ray in rays[cell]:
            x, y, z = abs(ray[3]), abs(ray[4]), abs(ray[5])
            a = 0 if x >= max(y, z) else 1 if y >= z else 2
            b, c = (a + 1) % 3, (a + 2) % 3
            length = 1 / abs(ray[3 + a]) / rays.shape[1]
            for i in range(sizes[a]):
                way = (i - ray[a]) / ray[3 + a]
                u, v = ray[b] + way * ray[3 + b] + 1, ray[c] + way * ray[3 + c] + 1
                if not (0 < u < sizes[b] + 1 and 0 < v < sizes[c] + 1):
                    continue
                j, k = math.floor(u), math.floor(v)
                at = (i + 1) * strides[a] + j * strides[b] + k * strides[c]
                for far_b in range(2):
                    for far_c in range(2):
                        share = length * abs(j + 1 - far_b - u) * abs(k + 1 - far_c - v)
                        voxel = at + far_b * strides[b] + far_c * strides[c]
                        if backward:
                            flat[voxel] += share * values[cell]
                        else:
                            total += share * flat[voxel]
        if not backward:
            values[cell] = total
