"""What makes ASTRA's CUDA back projector act like the transpose of the projector.

The projector interpolates linearly between the pixels of each row that a ray crosses, so its
transpose gives a pixel every ray under a triangle. The back projector takes one sample of each view
for a pixel, and skips data where pixels are wider than cells. Smoothing each view by the triangle
first closes that gap.

In a fan the triangle's width w changes with the ray, and with the pixel's depth. To first order
the triangle is ``K + K' log(w / w0)``, with ``log(w / w0) = r - (x cos + y sin) / R`` for a ray's
own term r, the view's direction, and the source's distance R. That takes three back projections.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from array_api_compat import array_namespace
from numpy.typing import NDArray
from odl.applications import tomo

from odl_caol._spaces import Space
from odl_caol.ct.projectors.native import rays_of, signed_distances
from odl_caol.kernels.arrays import Array, is_tensor, like

LOG_WIDTH_STEP = 0.2  # K' is the secant over the widths that a clinical fan has
NARROW_FAN = 0.05  # up to this ratio of the image's radius to R, the depth is left out


def _triangle_spectra(widths: NDArray, length: int) -> NDArray:
    # The back projector's own linear interpolation adds the variance of a triangle of one cell.
    widths = np.sqrt(np.maximum(widths**2 - 1, 1))
    triangles = (1 - np.abs(scipy.fft.fftfreq(length, 1 / length)) / widths[:, None]).clip(0)
    return scipy.fft.rfft(triangles / triangles.sum(axis=1, keepdims=True)).real


class Footprint:
    """The footprints of the pixels of ``space`` on a flat detector with even, fine cells."""

    def __init__(self, space: Space, geometry: tomo.Geometry) -> None:
        places, centre = geometry.det_partition.coord_vectors[0], space.domain.mid_pt
        points, directions = rays_of(geometry, geometry.angles, places)
        along = points[:, -1:] - points[:, :1]
        normals = along[..., ::-1] * [1, -1] / np.linalg.norm(along, axis=-1, keepdims=True)
        cosines = np.abs((normals * directions).sum(axis=-1))
        widths = space.cell_sides[0] * np.abs(directions).max(axis=-1) / cosines
        widths /= places[1] - places[0]
        model, self._depth_terms = space.zero().data, []
        if isinstance(geometry, tomo.FanBeamGeometry):
            sources = geometry.src_position(geometry.angles).reshape(-1, 1, 2)
            depths = ((centre - sources) * normals).sum(axis=-1)
            widths *= np.abs(((points[:, :1] - sources) * normals).sum(axis=-1) / depths)
            if space.domain.extent.max() / 2 > NARROW_FAN * np.abs(depths).min():
                self._depth_terms = [
                    (like(-normals[..., axis] / depths, model), like(pixels - centre[axis], model))
                    for axis, pixels in enumerate(space.meshgrid)
                ]
        central = np.abs(signed_distances(points - centre, directions)).argmin(axis=1)
        typical = widths[np.arange(len(widths)), central]
        self._length = scipy.fft.next_fast_len(len(places) + 2 * int(typical.max()), real=True)
        narrow, middle, wide = (
            _triangle_spectra(typical * math.exp(step), self._length)
            for step in (-LOG_WIDTH_STEP, 0, LOG_WIDTH_STEP)
        )
        self._triangle = like(middle, model)
        self._widening = like((wide - narrow) / (2 * LOG_WIDTH_STEP), model)
        self._ray_terms = like(np.log(widths / typical[:, None]), model)
        # Oblique rays lie closer together than their cells do, which ASTRA leaves out.
        self._gains = like(1 / cosines, model)

    def back_project(self, views: Array, sample: Callable[[Array], Array]) -> Array:
        """Apply the projector's transpose, given the pixel-driven back projector ``sample``."""
        fft = array_namespace(views).fft if is_tensor(views) else scipy.fft
        views, cells = views * self._gains, views.shape[1]
        plain, by_ray = (fft.rfft(one, n=self._length) for one in (views, views * self._ray_terms))
        smoothed = plain * self._triangle + by_ray * self._widening
        image = sample(fft.irfft(smoothed, n=self._length)[:, :cells])
        if self._depth_terms:
            widened = fft.irfft(plain * self._widening, n=self._length)[:, :cells]
            for by_view, by_pixel in self._depth_terms:
                image += by_pixel * sample(by_view * widened)
        return image
