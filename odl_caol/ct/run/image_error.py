"""An image's error on a scan that has no truth, from views that the image was not made of.

The FBP of those views' residual is the image's error plus noise. Two halves of the views have the
same error and independent noise, so the product of their FBPs leaves the squared error alone.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Row
from odl_caol.ct.methods.fbp import filtered_back_projection

FEWEST_SPARE_VIEWS = 24
ROUNDS, HARDENING_DEGREE = 5, 3
SHIFT_SCALE = 1.5  # cells, below which detail does not count for a view's shift
OBJECT_SCALE, OBJECT_LEVEL, OBJECT_MARGIN = 3, 0.08, 4  # pixels; of the peak; pixels


def _beyond_the_scanner(scan: Row, rays: NDArray) -> NDArray:
    """Return the residual less hardening, each view's shift and level, and each cell's level."""
    usable, (views, cells) = scan.weights > 0, np.indices(rays.shape, dtype=float)
    levels = np.zeros(rays.shape)
    for _ in range(ROUNDS):
        seen = scipy.ndimage.map_coordinates(rays, [views, cells], mode="nearest")
        basis = np.polynomial.polynomial.polyvander(seen, HARDENING_DEGREE)[..., 1:]
        curve = np.linalg.lstsq(basis[usable], (scan.values - levels)[usable], rcond=None)[0]
        left = np.where(usable, scan.values - basis @ curve - levels, 0)
        for axis in (0, 1):
            means = left.sum(axis, keepdims=True) / usable.sum(axis, keepdims=True).clip(1)
            levels, left = levels + means, left - usable * means
        slopes = scipy.ndimage.gaussian_filter1d(seen, SHIFT_SCALE, order=1)
        pulls = np.vecdot(slopes, scipy.ndimage.gaussian_filter1d(left, SHIFT_SCALE))
        cells += (pulls / np.vecdot(slopes, slopes).clip(1e-30))[:, None]
    return left


def relative_error(spare: Row, rays: NDArray) -> float:
    """Return the error within the object, given an image's rays along a slice's spare views."""

    def picture(scan: Row) -> NDArray:
        return filtered_back_projection(
            scan.unbounded().with_image(nonnegative=False), scan.grid, 1.0
        )[0]

    residual = replace(spare, values=_beyond_the_scanner(spare, rays.astype(float)).astype("f4"))
    views, whole = np.arange(spare.geometry.views), picture(spare).astype(float)
    even, odd = picture(residual.take(views[::2])), picture(residual.take(views[1::2]))
    outline = scipy.ndimage.gaussian_filter(whole, OBJECT_SCALE)
    outline = outline > OBJECT_LEVEL * np.quantile(outline, 0.995)
    inside = scipy.ndimage.binary_dilation(outline, iterations=OBJECT_MARGIN)
    squares = np.sum(even * odd, where=inside, dtype=float)
    return math.sqrt(max(squares, 0) / np.sum(whole**2, where=inside))
