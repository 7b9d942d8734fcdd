"""The pixel-driven back projection of FBP."""

import math

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.runtime import compiled, split_range, thread_count, thread_map
from odl_caol.kernels.simd import item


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
