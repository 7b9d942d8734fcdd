"""The one judge of corrections, causes and parameters: views that an image was not made from."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.projectors.rays import WIDEST_RAY_SPACING

PERIOD = 6
FEWEST_VIEWS = 2 * PERIOD
# The variance, in pixels, of a square and of Joseph's triangle, over all directions.
PIXEL_BLUR = 1 / 12 + (1 / 2 + 1 / math.pi) / 6
CLEARLY_BETTER = 0.9  # of the root mean square by which such views are missed


def split(views: NDArray, fold: int) -> tuple[NDArray, NDArray]:
    """Return the views to keep, and every sixth from the ``fold``-th on."""
    is_left_out = np.arange(len(views)) % PERIOD == fold
    return views[~is_left_out], views[is_left_out]


def image_error(scores: NDArray) -> tuple[float, NDArray]:
    """Return the squared error of an image that misses by these scores, and half its gradient.

    By Parseval's theorem it is their power under the ramp, but for noise and a factor.
    """
    frequencies = np.arange(scores.shape[-1], dtype=scores.dtype) / scores.shape[-1]
    spectra = scipy.fft.dct(scores, norm="ortho")
    ramped = spectra * frequencies
    return float(np.sum(spectra * ramped, dtype=float)), scipy.fft.idct(ramped, norm="ortho")


def as_pixels_see(scan: Slab) -> Slab:
    """Return views with the blur that the projection of their true pixels has.

    A pixel is a mean, and the projector interpolates it. Against the views as they are, an image
    whose edges ring would do better than the truth.
    """
    widths = scan.pixel_size / scan.geometry.resolution
    variance = max(PIXEL_BLUR * widths**2 - (widths > 1 / WIDEST_RAY_SPACING) / 12, 0)
    steps = math.ceil(2 * variance)
    sinogram, side = scan.sinogram, variance / (2 * steps or 1)
    for _ in range(steps):
        sinogram = scipy.ndimage.correlate1d(sinogram, [side, 1 - 2 * side, side], mode="nearest")
    return scan.changed(sinogram=sinogram)
