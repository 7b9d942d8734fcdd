"""The traces that thin things, such as a wire or a pore, draw through a sinogram."""

import math

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Row

TRACE_SHARE = 0.5  # of the views, in which a wire or a pore must show
MOST_VIEWS, REACH = 24, 3  # and the cells on each side that belong to a trace


def _cells_of(points: NDArray, scan: Row, views: NDArray) -> NDArray:
    """Return where some ``views`` see ``points``, which are complex numbers in mm."""
    geometry = scan.geometry
    turned = points[..., None] * np.exp(-1j * geometry.angles[views])
    slopes = turned.real / np.maximum(1 + turned.imag / geometry.source_distance, 1e-9)
    own = geometry.ray_distances / np.cos(geometry.fan_angles)
    return np.interp(slopes, own, np.arange(geometry.cells))


def _point_on(scan: Row, view: int, cell: int, shown: NDArray, views: NDArray) -> NDArray | None:
    """Return the point on a ray that is ``shown`` in most of the ``views`` too."""
    geometry = scan.geometry
    normal = np.exp(1j * (geometry.angles[view] - geometry.fan_angles[cell]))
    along = np.arange(-geometry.field_radius, geometry.field_radius, geometry.resolution)
    points = normal * (geometry.ray_distances[cell] + 1j * along)
    cells = _cells_of(points, scan, views).round().astype(int)
    shares = shown[np.arange(len(views)), cells].mean(axis=1)
    return np.asarray(points[shares.argmax()]) if shares.max() > TRACE_SHARE else None


def without_traces(scan: Row, suspects: NDArray, sizes: NDArray) -> NDArray:
    """Return the ``suspects`` that are on no trace, given the ``sizes`` by which they stand out."""
    suspects, everywhere = suspects.copy(), np.arange(len(sizes))
    views = everywhere[:: math.ceil(len(sizes) / MOST_VIEWS)]
    bump = [-0.5, 0, 0, 1, 0, 0, -0.5]
    detail = scipy.ndimage.correlate1d(scan.values[views], bump, mode="nearest")
    detail *= detail**2 * scan.weights[views] > 6
    peaks = {sign: scipy.ndimage.maximum_filter1d(sign * detail, 3) for sign in (1, -1)}
    for view, cell in zip(*np.nonzero(suspects), strict=True):
        size = float(sizes[view, cell])
        shown = peaks[1 if size > 0 else -1] > abs(size) / 3
        if suspects[view, cell] and shown.any(axis=1).mean() > TRACE_SHARE:
            if (point := _point_on(scan, view, cell, shown, views)) is not None:
                trace = _cells_of(point, scan, everywhere)
                suspects &= abs(np.arange(sizes.shape[1]) - trace[:, None]) > REACH
    return suspects
