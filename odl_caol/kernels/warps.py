"""Views read at other places by cubic convolution, and the exact transpose."""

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


@inlined
def _exchange(source: NDArray, u: float, v: float, value: float, backward: bool) -> float:
    """Return a value plus the source at a place, or else spread the value there."""
    u = min(u, source.shape[0] - 2.001) if u > 1 else 1.0
    v = min(v, source.shape[1] - 2.001) if v > 1 else 1.0
    left, low = math.floor(u), math.floor(v)
    across, (a, b, c, d) = _taps(u - left), _taps(v - low)
    first = np.uint64(low - 1)
    one, two, three = first + np.uint64(1), first + np.uint64(2), first + np.uint64(3)
    for step in range(4):
        line = np.uint64(left - 1 + step)
        if backward:
            share = value * across[step]
            source[line, first] += share * a
            source[line, one] += share * b
            source[line, two] += share * c
            source[line, three] += share * d
        else:
            near = a * source[line, first] + b * source[line, one]
            value += across[step] * (near + c * source[line, two] + d * source[line, three])
    return value


@compiled
def _warp(source: NDArray, matrix: NDArray, target: NDArray, backward: bool) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            zoom = 1 / (matrix[2, 0] * i + matrix[2, 1] * j + matrix[2, 2])
            u = (matrix[0, 0] * i + matrix[0, 1] * j + matrix[0, 2]) * zoom
            v = (matrix[1, 0] * i + matrix[1, 1] * j + matrix[1, 2]) * zoom
            value = _exchange(source, u, v, target[i, j], backward)
            if not backward:
                target[i, j] = value


@compiled
def sample_at(source: NDArray, places: NDArray, target: NDArray, backward: bool = False) -> None:
    """Add to ``target[i, j]`` the source at ``places[i, j]``, or do the transpose."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            u, v = float(places[i, j, 0]), float(places[i, j, 1])
            value = _exchange(source, u, v, target[i, j], backward)
            if not backward:
                target[i, j] = value
