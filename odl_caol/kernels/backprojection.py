"""The pixel-driven back projections of FBP and FDK."""

import math

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.columns import sample
from odl_caol.kernels.runtime import compiled, split_range, thread_count, thread_map
from odl_caol.kernels.simd import VECTOR_BYTES, item, load, multiply_add, splat, store

TILE_BYTES = 1 << 17  # of the volume, which stay in the cache while all views go by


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
    lanes = VECTOR_BYTES // 4
    return np.zeros((rows, columns, -(-slices // lanes) * lanes), np.float32)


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
    (x, y, slices), lanes = axes, VECTOR_BYTES // 4
    padded = np.zeros(len(views) * (views.shape[1] + 3) * views.shape[2] + 2 * lanes, np.float32)
    padded[: -2 * lanes].reshape(len(views), -1, views.shape[2])[:, 1:-2] = views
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
    (cells, rows, start, spacing), lanes = layout, VECTOR_BYTES // 4
    ramp, depth = load(np.arange(lanes).astype(np.float32), 0), volume.shape[2]
    for view in range(len(poses)):
        cos, sin, inverse_radius, middle, top, slope, pitch = poses[view]
        for j in range(len(y)):
            for i in range(left, min(stop, len(x))):
                behind = y[j] * cos - x[i] * sin
                gain = 1 / max(1 + behind * inverse_radius, 1e-3)
                place = min(
                    max(((x[i] * cos + y[j] * sin) * gain - start) * (1 / spacing), 0), cells - 2
                )
                right = (place - int(place)) * gain * gain
                shares = splat(views, gain * gain - right), splat(views, right)
                at, voxel = (view * cells + int(place)) * rows, (j * len(x) + i) * depth
                first, step = middle + (top + slope * behind) * gain, pitch * gain
                for k in range(0, depth, lanes):
                    if pitch:
                        row = first + step * k
                        value = sample(views, (at, at + rows), shares, row, step, rows - 1, ramp)
                    else:
                        value = load(views, at + k) * shares[0]
                        value = multiply_add(load(views, at + rows + k), shares[1], value)
                    store(volume, voxel + k, load(volume, voxel + k) + value)
