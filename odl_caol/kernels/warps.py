"""Views read through a homography each, by cubic convolution, and the exact transpose."""

import math

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.runtime import compiled, inlined, thread_map

MARGIN = 2  # cells of the source that lie beyond the outermost place


def warp(source: NDArray, matrices: NDArray, target: NDArray, backward: bool = False) -> None:
    """Add to ``target[view, i, j]`` the source at ``matrix @ (i, j, 1)``, or do the transpose."""
    thread_map(
        lambda view: _warp(source[view], matrices[view], target[view], backward), range(len(source))
    )


@inlined
def _taps(place: float) -> tuple[np.floating, ...]:
    half, part = np.float32(0.5), np.float32(place)
    rest = np.float32(1) - part
    first, last = -half * part * rest * rest, -half * part * part * rest
    return first, rest - first - first + last, part - last - last + first, last


@compiled
def _warp(source: NDArray, matrix: NDArray, target: NDArray, backward: bool) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            zoom = 1 / (matrix[2, 0] * i + matrix[2, 1] * j + matrix[2, 2])
            u = (matrix[0, 0] * i + matrix[0, 1] * j + matrix[0, 2]) * zoom
            v = (matrix[1, 0] * i + matrix[1, 1] * j + matrix[1, 2]) * zoom
            u = min(u, source.shape[0] - 2.001) if u > 1 else 1.0
            v = min(v, source.shape[1] - 2.001) if v > 1 else 1.0
            left, low = math.floor(u), math.floor(v)
            across, (a, b, c, d) = _taps(u - left), _taps(v - low)
            total = target[i, j]
            for step in range(4):
                column, first = source[left - 1 + step], np.uint64(low - 1)
                one, two, three = first + np.uint64(1), first + np.uint64(2), first + np.uint64(3)
                if backward:
                    share = total * across[step]
                    column[first] += share * a
                    column[one] += share * b
                    column[two] += share * c
                    column[three] += share * d
                else:
                    total += across[step] * (
                        a * column[first] + b * column[one] + c * column[two] + d * column[three]
                    )
            if not backward:
                target[i, j] = total
