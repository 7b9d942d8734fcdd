"""The held-out test of corrections, causes and parameters, by views that an image lacked."""

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Rays
from odl_caol.ct.geometry.odl_rays import WIDEST_RAY_SPACING
from odl_caol.kernels.arrays import Array, double_sum, fft_of, like, to_numpy

PERIOD = 6
FEWEST_VIEWS = 2 * PERIOD
# The variance, in pixels, of a square and of Joseph's triangle, over all directions.
PIXEL_BLUR = 1 / 12 + (1 / 2 + 1 / math.pi) / 6
CLEARLY_BETTER = 0.9  # of the root mean square by which such views are missed


def split(views: NDArray, fold: int) -> tuple[NDArray, NDArray]:
    """Return the views to keep, and every sixth from the ``fold``-th on."""
    is_left_out = np.arange(len(views)) % PERIOD == fold
    return views[~is_left_out], views[is_left_out]


def ramp_filtered(scores: Array) -> Array:
    """Return a residual's views under FBP's ramp, each mirrored at its ends."""
    xp, fft, cells = array_namespace(scores), fft_of(scores), scores.shape[-1]
    spectra = fft.rfft(xp.concat([scores, xp.flip(scores, axis=-1)], axis=-1))
    return fft.irfft(spectra * like(np.arange(cells + 1) / cells, scores))[..., :cells]


def image_error(scores: Array) -> float:
    """Return the squared error of an image that misses by these scores.

    By Parseval's theorem it is their power under the ramp, but for noise and a factor.
    """
    return double_sum(scores * ramp_filtered(scores))


def gain_of(scores: Array, others: Array) -> tuple[float, float]:
    """Return by how much the others' `image_error` is larger in a view, and its standard error."""
    gains = to_numpy((others * ramp_filtered(others) - scores * ramp_filtered(scores)).sum((0, 2)))
    return float(gains.mean()), float(gains.std()) / math.sqrt(max(len(gains) - 1, 1))


def as_pixels_see(scan: Rays) -> Rays:
    """Return views with the blur that the projection of their true pixels has.

    A pixel is a mean, and the projector interpolates it. Against the views as they are, an image
    whose edges ring would do better than the truth.
    """
    widths = scan.image.pixel_size / scan.geometry.resolution
    variance = max(PIXEL_BLUR * widths**2 - (widths > 1 / WIDEST_RAY_SPACING) / 12, 0)
    steps = math.ceil(2 * variance)
    sinogram, side = scan.values, variance / (2 * steps or 1)
    for _ in range(steps):
        sinogram = scipy.ndimage.correlate1d(sinogram, [side, 1 - 2 * side, side], mode="nearest")
    return replace(scan, values=sinogram)
