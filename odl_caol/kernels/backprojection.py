"""The pixel-driven back projections of FBP and FDK."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.columns import blend
from odl_caol.kernels.runtime import compiled, inlined, split_range, thread_count, thread_map
from odl_caol.kernels.simd import (
    VECTOR_BYTES,
    clipped,
    floor,
    if_less,
    item,
    load,
    multiply_add,
    splat,
    store,
)

TILE_BYTES = 1 << 17  # of the volume, which stay in the cache while all views go by
LANES = VECTOR_BYTES // 4


def smear_views(
    views: NDArray,
    start: float,
    spacing: float,
    angles: NDArray,
    inverse_radius: float,
    x: NDArray,
    y: NDArray,
) -> NDArray:
    """Sum views over the pixels ``[y, x]``, with the fan beam's distance weight.

    Sample i of a view lies at ``start + i * spacing`` on a flat detector through the centre.
    ``inverse_radius`` is one over the source's distance, and 0 for parallel rays.
    """
    padded = np.zeros((len(views), views.shape[1] + 3), np.float32)
    padded[:, 1:-2] = views
    image = np.zeros((len(y), len(x)), np.float32)

    def run(rows: tuple[int, int]) -> None:
        band = slice(*rows)
        _smear(padded, start - spacing, spacing, angles, inverse_radius, x, y[band], image[band])

    thread_map(run, split_range(len(y), thread_count()))
    return image


@compiled
def _smear(
    views: NDArray,
    start: float,
    spacing: float,
    angles: NDArray,
    inverse_radius: float,
    x: NDArray,
    y: NDArray,
    image: NDArray,
) -> None:
    places, gains = np.empty(len(x), np.float32), np.empty(len(x), np.float32)
    zero, one, nearest, last = np.float32(0), np.float32(1), np.float32(1e-3), views.shape[1] - 2
    across, origin = x.astype(np.float32), np.float32(-start / spacing)
    for view in range(len(angles)):
        cos, sin, samples = math.cos(angles[view]), math.sin(angles[view]), views[view]
        depth_step, side_step = np.float32(-sin * inverse_radius), np.float32(cos / spacing)
        for row in range(len(y)):
            depth = np.float32(1 + y[row] * cos * inverse_radius)
            side = np.float32(y[row] * sin / spacing)
            for i in range(len(x)):
                gain = one / max(depth + across[i] * depth_step, nearest)
                place = (side + across[i] * side_step) * gain + origin
                places[i], gains[i] = min(max(place, zero), np.float32(last)), gain * gain
            pixels = image[row]
            for i in range(len(x)):
                cell = np.int32(places[i])
                left, right = item(samples, cell), item(samples, cell + 1)
                pixels[i] += gains[i] * (left + (places[i] - np.float32(cell)) * (right - left))


def empty_columns(rows: int, columns: int, slices: int) -> NDArray:
    """Return zeros ``[y, x, slice]``, with as many more slices as fill the vector lanes."""
    return np.zeros((rows, columns, -(-slices // LANES) * LANES), np.float32)


def smear_columns(
    views: NDArray,
    start: float,
    spacing: float,
    angles: NDArray,
    inverse_radius: float | NDArray,
    axes: tuple[NDArray, NDArray, int],
    cone: NDArray | None,
    sums: NDArray | None = None,
) -> NDArray:
    """Do as `smear_views` for ``views[view, cell, row]``, and return a volume ``[y, x, slice]``.

    ``axes`` are x, y and the number of slices. In a stack, slice k takes row k. With a ``cone``
    (a, b, s, c), it takes the row at ``a + (b + s d + c k) m``, where d is its depth behind the
    axis and m its magnification over the axis. That, and the radius, may be given for each view.
    The result is added to ``sums`` from `empty_columns`, if they are given.
    """
    x, y, slices = axes
    padded = np.zeros(len(views) * (views.shape[1] + 3) * views.shape[2] + 2 * LANES, np.float32)
    inside = padded[: -2 * LANES].reshape(len(views), -1, views.shape[2])[:, 1:-2]
    thread_map(lambda view: np.copyto(inside[view], views[view]), range(len(views)))
    volume = empty_columns(len(y), len(x), slices) if sums is None else sums
    layout = views.shape[1] + 3, views.shape[2], start - spacing, spacing
    poses = np.zeros((len(views), 7))
    poses[:, 0], poses[:, 1], poses[:, 2] = np.cos(angles), np.sin(angles), inverse_radius
    poses[:, 3:] = 0 if cone is None else cone
    side = max(2, min(math.isqrt(TILE_BYTES // volume[0, 0].nbytes), len(y) // 4))

    def run(row: int) -> None:
        band = slice(row, row + side)
        for left in range(0, len(x), side):
            _smear_columns(padded, layout, poses, x, y[band], left, left + side, volume[band])

    thread_map(run, range(0, len(y), side))
    return volume[..., :slices]


@inlined
def _cast(layout: tuple, poses: NDArray, x: float, y: float, shadow: NDArray) -> None:
    """Note where a column falls in a vector of views: its cell, two shares, a row and its step."""
    cells, _, start, spacing = layout
    cos, sin, one = load(poses, 0), load(poses, LANES), splat(poses, 1)
    behind = splat(poses, y) * cos - splat(poses, x) * sin
    depth, nearest = multiply_add(behind, load(poses, 2 * LANES), one), splat(poses, 1e-3)
    gain = one / if_less(depth, nearest, nearest, depth)
    side = multiply_add(splat(poses, x / spacing), cos, splat(poses, y / spacing) * sin)
    place = clipped(
        multiply_add(side, gain, splat(poses, -start / spacing)), splat(poses, cells - 2)
    )
    right = (place - floor(place)) * gain * gain
    top = multiply_add(load(poses, 5 * LANES), behind, load(poses, 4 * LANES))
    store(shadow, 0, place)
    store(shadow, LANES, gain * gain - right)
    store(shadow, 2 * LANES, right)
    store(shadow, 3 * LANES, multiply_add(top, gain, load(poses, 3 * LANES)))
    store(shadow, 4 * LANES, load(poses, 6 * LANES) * gain)


@inlined
def _summed(views: NDArray, rows: int, starts: NDArray, shadow: NDArray, k: int, ramp: Any) -> Any:
    """Return what those views add to a vector of the column's voxels, from slice k on."""
    total, last = splat(views, 0), splat(views, rows - 1)
    first = multiply_add(load(shadow, 4 * LANES), splat(views, k), load(shadow, 3 * LANES))
    base = floor(clipped(first, last))
    store(shadow, 5 * LANES, base)
    store(shadow, 6 * LANES, first - base)
    store(shadow, 7 * LANES, last - base)
    for v in range(len(starts)):
        step, at = item(shadow, 4 * LANES + v), item(starts, v)
        shares = splat(views, item(shadow, LANES + v)), splat(views, item(shadow, 2 * LANES + v))
        if step:
            at += int(item(shadow, 5 * LANES + v))
            rise = multiply_add(splat(views, step), ramp, splat(views, item(shadow, 6 * LANES + v)))
            room = splat(views, item(shadow, 7 * LANES + v))
            total = total + blend(views, (at, at + rows), shares, rise, room, step)
        else:
            value = load(views, at + k) * shares[0]
            total = total + multiply_add(load(views, at + rows + k), shares[1], value)
    return total


@compiled
def _smear_columns(
    views: NDArray,
    layout: tuple[int, int, float, float],
    poses: NDArray,
    x: NDArray,
    y: NDArray,
    left: int,
    stop: int,
    volume: NDArray,
) -> None:
    (cells, rows), depth = layout[:2], volume.shape[2]
    ramp, shadow = load(np.arange(LANES).astype(np.float32), 0), np.empty(8 * LANES, np.float32)
    for first in range(0, len(poses), LANES):
        count = min(LANES, len(poses) - first)
        some, starts = np.zeros((7, LANES), np.float32), np.empty(count, np.int64)
        for v in range(count):
            for part in range(7):
                some[part, v] = poses[first + v, part]
        for j in range(len(y)):
            for i in range(left, min(stop, len(x))):
                _cast(layout, some, x[i], y[j], shadow)
                for v in range(count):
                    starts[v] = ((first + v) * cells + int(item(shadow, v))) * rows
                for k in range(0, depth, LANES):
                    voxel = (j * len(x) + i) * depth + k
                    total = _summed(views, rows, starts, shadow, k, ramp)
                    store(volume, voxel, load(volume, voxel) + total)
