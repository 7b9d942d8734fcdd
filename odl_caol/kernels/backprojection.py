"""The pixel-driven back projection of FBP."""

import math

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.runtime import compiled, split_range, thread_count, thread_map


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
    padded = np.pad(views.astype(np.float32), ((0, 0), (1, 2)))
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
    places, gains = np.empty(len(x)), np.empty(len(x))
    last = views.shape[1] - 2.0
    for view in range(len(angles)):
        cos, sin, samples = math.cos(angles[view]), math.sin(angles[view]), views[view]
        for row in range(len(y)):
            height = y[row]
            for i in range(len(x)):
                gain = 1 / max(1 + (height * cos - x[i] * sin) * inverse_radius, 1e-3)
                place = ((x[i] * cos + height * sin) * gain - start) * (1 / spacing)
                places[i], gains[i] = min(max(place, 0.0), last), gain * gain
            pixels = image[row]
            for i in range(len(x)):
                cell = np.uint32(places[i])
                left, right = samples[cell], samples[cell + np.uint32(1)]
                pixels[i] += gains[i] * (left + (places[i] - cell) * (right - left))
