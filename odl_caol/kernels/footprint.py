"""What makes ASTRA's CUDA back projector act like the transpose of the projector.

The projector interpolates linearly between the pixels of each row that a ray crosses, so its
transpose gives a pixel every ray under a triangle. The back projector takes one sample of each view
for a pixel, and skips data where pixels are wider than cells. Smoothing each view by the triangle
first closes that gap.

In a fan the triangle's width w changes with the ray, and with the pixel's depth. To first order
the triangle is ``K + K' log(w / w0)``, with ``log(w / w0) = r - e`` for a ray's own term r, and a
depth of ``1 + e`` times the middle's. As e is linear in x and y, that takes three back projections.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.sparse
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.kernels.arrays import Array, fft_of, like
from odl_caol.kernels.astra_calls import AstraCalls
from odl_caol.kernels.sparse import SparseMap

LOG_WIDTH_STEP = 0.2  # K' is the secant over the widths that a clinical fan has
NARROW_FAN = 0.05  # up to this e, the depth is left out
ROW_SHARE = 0.9  # of a slice's shadow, as the half width of the triangle across the rows


def _triangles(widths: Array, lags: Array) -> Array:
    """Return a row of taps for each width, in cells."""
    # The back projector's own linear interpolation adds the variance of a triangle of one cell.
    taps = (1 - abs(lags) / (widths[:, None] ** 2 - 1).clip(1) ** 0.5).clip(0)
    return taps / taps.sum(1)[:, None]


def _over_rows(height: float, rows: int, model: Array) -> SparseMap:
    lags = np.arange(1 - rows, rows)
    taps = _triangles(np.array([ROW_SHARE * height]), lags)[0]
    diagonals = {"offsets": lags[taps > 0], "shape": (rows, rows)}
    return SparseMap(scipy.sparse.diags_array(list(taps[taps > 0]), **diagonals), model)


def _centred(count: int) -> NDArray:
    return np.arange(count) - (count - 1) / 2


class Footprint:
    """The footprints of voxels with those ``sides``, on the fine detector of some calls."""

    def __init__(self, calls: AstraCalls, sides: NDArray, model: Array) -> None:
        scanner, self._fft = calls.scanner, fft_of(model)
        source, _, u, v = scanner.vectors.swapaxes(0, 1)
        central = -source if scanner.has_source else source  # the ray to the volume's middle
        normals, is_fan = np.cross(u, v), scanner.has_source and scanner.rows is None
        far, near = ((one * normals).sum(axis=1, keepdims=True) for one in (scanner.ways, central))
        # A step of one voxel moves the shadow of the middle by up to so many cells, and rows.
        width, height = (np.abs(np.cross(one, central) * far / near**2).max(1) for one in (v, u))
        self._over_rows = _over_rows(height.mean(), scanner.rows, model) if scanner.rows else None

        # Oblique rays lie closer together than their cells do, which ASTRA leaves out. And it
        # weights a stack of fans by the magnification once more than it should.
        self._lengths, is_overweight = scanner.lengths(sides, model), is_fan and calls.is_squared
        gains = np.linalg.norm(normals, axis=1, keepdims=True) / np.abs(far)
        gains *= calls.scale * (near / far) ** is_overweight

        self._length = scipy.fft.next_fast_len(scanner.cells + 2 * math.ceil(width.max()), True)
        widths = like(np.outer(np.exp([-LOG_WIDTH_STEP, 0, LOG_WIDTH_STEP]), width).ravel(), model)
        taps = _triangles(widths, like(scipy.fft.fftfreq(self._length, 1 / self._length), model))
        spectra = self._fft.rfft(taps).real.reshape(3, len(gains), -1) * like(gains, model)
        narrow, self._triangle, wide = spectra
        self._widening = (wide - narrow) / (2 * LOG_WIDTH_STEP)

        self._ray_terms, self._depth_terms, slopes = None, [], normals / near
        if is_fan:
            xp, unit = array_namespace(model), near * width[:, None]
            first, step = (
                like((np.cross(v, one) / unit)[..., None], model) for one in (scanner.ways, u)
            )
            shadows = abs(first + step * like(_centred(scanner.cells), model))
            self._ray_terms = xp.log(xp.max(shadows, axis=1))
        if is_overweight or (is_fan and np.abs(slopes * calls.voxels).max() / 2 > NARROW_FAN):
            self._by_depth = is_overweight * self._triangle - self._widening
            x, y = (like(_centred(count), model) for count in calls.voxels[:2])
            self._depth_terms = [
                (like(slopes[:, :1], model), x[:, None, None]),
                (like(slopes[:, 1:2], model), y[:, None]),
            ]

    def back_project(self, views: Array, sample: Callable[[Array], Array]) -> Array:
        """Apply the projector's transpose, given the voxel-driven back projector ``sample``."""
        fft, length, cells = self._fft, self._length, views.shape[-1]
        views = views * self._lengths
        views = views if self._over_rows is None else self._over_rows(views, 0)
        plain = fft.rfft(views, n=length)
        smoothed = plain * self._triangle
        if self._ray_terms is not None:
            smoothed += fft.rfft(views * self._ray_terms, n=length) * self._widening
        image = sample(fft.irfft(smoothed, n=length)[..., :cells])
        if self._depth_terms:
            widened = fft.irfft(plain * self._by_depth, n=length)[..., :cells]
            for by_view, by_voxel in self._depth_terms:
                image += by_voxel * sample(by_view * widened)
        return image
