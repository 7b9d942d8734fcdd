"""Ray tracing through a volume along any rays, one by one, by Joseph's method.

This is for the geometries that `columns` cannot take, nor a homography: a tilted, curved detector.
"""

import math

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.runtime import compiled, inlined, split_range, thread_count, thread_map


class ObliqueTracer:
    """The mean line integral of each cell's rays, and the transpose.

    ``surface`` is ``(cells, rays a cell, 3)`` on the detector. A view's frame ``(3, 5)`` holds the
    matrix that turns it, where its origin lies, and the source or else the rays' direction. All are
    in mm from the first voxel's centre. The kernel makes each ray of these.
    """

    def __init__(
        self,
        frames: NDArray,
        surface: NDArray,
        has_source: bool,
        shape: tuple[int, ...],
        sides: NDArray,
    ) -> None:
        self._frames, self._panel, self._shape = frames, (surface, has_source, sides), shape

    def project(self, volume: NDArray) -> NDArray:
        """Return the line integrals."""
        padded = np.pad(volume, 1)
        sums = np.zeros((len(self._frames), len(self._panel[0])), volume.dtype)
        thread_map(
            lambda view: _trace(padded, self._frames[view], self._panel, sums[view], False),
            range(len(sums)),
        )
        return sums

    def back_project(self, values: NDArray) -> NDArray:
        """Apply the transpose of `project`."""
        views = values.reshape(len(self._frames), -1)

        def spread(part: tuple[int, int]) -> NDArray:
            padded = np.zeros([size + 2 for size in self._shape], values.dtype)
            for view in range(*part):
                _trace(padded, self._frames[view], self._panel, views[view].copy(), True)
            return padded[1:-1, 1:-1, 1:-1]

        return np.sum(thread_map(spread, split_range(len(views), thread_count())), axis=0)


@inlined
def _set_ray(
    ray: NDArray, frame: NDArray, place: NDArray, has_source: bool, sides: NDArray
) -> None:
    """Put a point in voxels, and a direction in voxels a mm."""
    for i in range(3):
        ray[i] = (
            frame[i, 0] * place[0] + frame[i, 1] * place[1] + frame[i, 2] * place[2] + frame[i, 3]
        )
        ray[3 + i] = ray[i] - frame[i, 4] if has_source else frame[i, 4]
    length = math.sqrt(ray[3] ** 2 + ray[4] ** 2 + ray[5] ** 2)
    for i in range(3):
        ray[i] /= sides[i]
        ray[3 + i] /= sides[i] * length


@compiled
def _trace(padded: NDArray, frame: NDArray, panel: tuple, values: NDArray, backward: bool) -> None:
    flat, sizes = padded.ravel(), np.array(padded.shape) - 2
    strides = np.array(padded.strides) // padded.itemsize
    (surface, has_source, sides), ray = panel, np.empty(6)
    for cell in range(len(surface)):
        total = 0.0
        for place in surface[cell]:
            _set_ray(ray, frame, place, has_source, sides)
            x, y, z = abs(ray[3]), abs(ray[4]), abs(ray[5])
            a = 0 if x >= max(y, z) else 1 if y >= z else 2
            b, c = (a + 1) % 3, (a + 2) % 3
            length = 1 / abs(ray[3 + a]) / surface.shape[1]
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
