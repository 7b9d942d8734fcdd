"""One slice over a range of centres of rotation, for its user to choose by eye."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from numpy.typing import NDArray

from odl_caol.ct.data.findings import ScanWarning
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.scans.scan import Scan
from odl_caol.drawing.centres import plot_centres
from odl_caol.reconstruction import reconstruct

COUNT = 9
SLICE_PIXELS, DETAIL_PIXELS = 256, 128  # across a picture, at most


def centres_to_show(low: float, high: float, chosen: float | None) -> list[float]:
    """Return even steps from ``low`` to ``high``. If ``chosen`` is between them, it is one more."""
    centres = np.linspace(low, high, COUNT).round(3).tolist()
    if chosen is not None and low <= chosen <= high:
        centres.append(chosen)
    return sorted({one + 0.0 for one in centres})


def _picture(scan: Scan, grid: Grid) -> NDArray:
    """Return plain FBP. Its window is fixed, and the negative arcs of a wrong centre stay."""
    image = {"image_shape": grid.shape, "pixel_size": grid.pixel_size, "image_center": grid.center}
    scan = scan.unbounded().changed(nonnegative=False, **image)
    cutoff = min(1.0, scan.geometry.resolution / grid.pixel_size)
    with warnings.catch_warnings(action="ignore", category=ScanWarning):
        result = reconstruct(scan, "fbp", cutoff=cutoff, corrections=False, backend="native")
    return result.image.reshape(grid.shape)


def _detail(grid: Grid, coarse: Grid, pictures: Sequence[NDArray]) -> Grid:
    """Return the part of ``grid`` in which its ``coarse`` ``pictures`` differ the most."""
    side = min(DETAIL_PIXELS, max(min(grid.shape) // 3, 1))
    width = side * grid.pixel_size / coarse.pixel_size
    spread = scipy.ndimage.gaussian_filter(np.var(pictures, axis=0), width / 4, mode="constant")
    x, y = coarse.axes
    spread *= np.hypot(x, y[:, None])  # rings, which also change, are strongest near the axis
    # The corners may lie outside the scanned field.
    spread *= np.hypot(x - x.mean(), y[:, None] - y.mean()) <= max(np.ptp(x), np.ptp(y)) / 2
    row, column = np.unravel_index(spread.argmax(), spread.shape)
    low, high = grid.bounds[:2].T
    half = side * grid.pixel_size / 2
    middle = np.clip([x[column], y[row]], low + half, high - half)
    return Grid((side, side), grid.pixel_size, center=(float(middle[0]), float(middle[1])))


def centres_figure(
    scan_at: Callable[[float], Scan], centres: Sequence[float], chosen: float | None
) -> Figure:
    """Return a figure of the slice that ``scan_at`` gives for each of the ``centres``."""
    grid = scan_at(centres[len(centres) // 2]).grid
    coarse = grid.refined(min(1.0, SLICE_PIXELS / max(grid.shape)))
    slices = {centre: _picture(scan_at(centre), coarse) for centre in centres}
    detail = _detail(grid, coarse, list(slices.values()))
    details = {centre: _picture(scan_at(centre), detail) for centre in centres}
    (left, right), (bottom, top) = coarse.bounds[:2]
    side = detail.shape[0] * detail.pixel_size
    box = (
        (detail.bounds[0, 0] - left) / (right - left),
        (top - detail.bounds[1, 1]) / (top - bottom),
        side / (right - left),
        side / (top - bottom),
    )
    return plot_centres(slices, details, box, chosen)
