"""Weights that do not follow their own ray's noise, for scans whose views lie close together.

A weight from counts is larger where the noise has made a ray brighter, which pulls the image down.
A ramp magnifies that: it takes away the smooth part of the residual that would oppose the pull.
So each weight is moved to what it would be at the mean of the two views beside it.
"""

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab

NOISE_SIGMAS = 3.0  # a larger step from view to view is the object's
STEEPEST_SLOPE = 2.0  # that of counts far below the electronic noise
SAMPLED_VIEWS, SAMPLED_ROWS = 64, 8


def _beside(values: NDArray, views: NDArray) -> tuple[NDArray, NDArray]:
    last = values.shape[1] - 1
    return values[:, abs(views - 1)], values[:, last - abs(last - views - 1)]


def _noise(sinogram: NDArray, weights: NDArray, views: NDArray) -> tuple[NDArray, NDArray]:
    """Return by how much the rays exceed the usable ones beside them, and how much noise could."""
    own, weight = sinogram[:, views], weights[:, views]
    (before, after), (earlier, later) = _beside(sinogram, views), _beside(weights, views)
    count = np.add(earlier > 0, later > 0, dtype=own.dtype).clip(1)
    excess = ((own - before) * (earlier > 0) + (own - after) * (later > 0)) / count
    return excess, NOISE_SIGMAS / np.sqrt(np.maximum(weight, (earlier + later) / count) + 1e-30)


def noise_slope(scan: Slab) -> float:
    """Return how fast the weights' logarithm falls with the noise; for pure counts that is 1."""
    rows = slice(None, None, -(-scan.slice_count // SAMPLED_ROWS))
    sinogram, weights = scan.sinogram[rows], scan.weights[rows]
    views = np.arange(0, scan.geometry.views, -(-scan.geometry.views // SAMPLED_VIEWS))
    excess, limit = _noise(sinogram, weights, views)
    own, before, after = weights[:, views], *_beside(weights, views)
    used = (abs(excess) < limit) & (own > 0) & (before > 0) & (after > 0)
    fall = (np.log(before[used]) + np.log(after[used])) / 2 - np.log(own[used])
    slope = np.sum(fall * excess[used]) / (np.sum(excess[used] ** 2) + 1e-30)
    return float(np.clip(slope, 0, STEEPEST_SLOPE))


def steady_weights(scan: Slab, views: NDArray, slope: float) -> NDArray:
    """Return the weights of some views of a scan that is `Slab.stacked` and `Slab.in_order`."""
    excess, limit = _noise(scan.sinogram, scan.weights, views)
    return scan.weights[:, views] * np.exp(slope * np.clip(excess, -limit, limit))
