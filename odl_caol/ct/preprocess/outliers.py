"""Rays that no object explains: zingers, cells that fail for a while, and views of nothing."""

import math

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.findings import listed
from odl_caol.ct.data.rays import Row
from odl_caol.ct.preprocess.defects import fill_in
from odl_caol.kernels.arrays import median

SIGNIFICANCE = 6.0  # standard deviations of the noise
SMALLEST = 0.03  # of the largest line integral, times the square of a spike's width
ABOVE_DETAIL = 5.0  # times the bends of the view around it
WIDEST, FLANK = 3, 3  # cells of a spike, and on each side of it
END_VARIANCE = 3.0  # a factor, where a flank is continued from a view's last, noisy cells
TRACE_SHARE = 0.5  # of the views, in which a wire or a pore must show


def _spikes(scan: Row, value_range: float) -> tuple[NDArray, NDArray]:
    """Return how far rays stand out of their views, as a value and in units of the detail there."""
    pad = WIDEST + FLANK
    sinogram = np.pad(scan.values, [(0, 0), (pad, pad)], mode="edge")
    # Beyond its ends a view goes on along its slope, whatever its last cell reads.
    for ends in (sinogram, sinogram[:, ::-1]):
        slope = median(np.diff(ends[:, pad : pad + 4]), 1)[:, None]
        start = median(ends[:, pad : pad + 3] - slope * np.arange(3), 1)[:, None]
        ends[:, :pad] = start + slope * np.arange(-pad, 0)
    weights = np.pad(scan.weights, [(0, 0), (pad, pad)], mode="reflect")
    bends = np.abs(np.diff(sinogram, 2))[:, pad - 1 : 1 - pad]
    sharp = (bends > SMALLEST * value_range) & (bends**2 * scan.weights > SIGNIFICANCE**2)
    views, cells = np.nonzero(sharp)
    sizes, ratios = np.zeros((2, *sharp.shape), np.float32)
    for width in range(1, WIDEST + 1):
        span = np.arange(-FLANK, width + FLANK)
        values, trust = (
            one[views[:, None], pad + cells[:, None] + span] for one in (sinogram, weights)
        )
        flanks = np.delete(np.arange(len(span)), slice(FLANK, -FLANK))
        fit = np.vander(span, 3) @ np.linalg.pinv(np.vander(span[flanks], 3))
        misfit = values - values[:, flanks] @ fit.T
        inner, slopes = misfit[:, FLANK:-FLANK], np.abs(np.diff(values))
        # A kink between steep flanks is an edge of the object.
        slope = np.maximum(slopes[:, : FLANK - 1].max(axis=1), slopes[:, 1 - FLANK :].max(axis=1))
        detail = np.abs(misfit[:, flanks]).max(axis=1) + 0.15 * slope
        size = np.abs(inner).min(axis=1) * (np.ptp(np.sign(inner), axis=1) == 0)
        # With few counts, noise has a long tail toward high values, and lowers their weights.
        weight = np.minimum(median(trust[:, flanks], 1), trust[:, FLANK:-FLANK].max(axis=1))
        weight[(cells < FLANK) | (cells + width > sharp.shape[1] - FLANK)] /= END_VARIANCE
        ratio = (
            size
            / (2 * detail + 1e-3 * value_range)
            * (size**2 * weight > SIGNIFICANCE**2)
            * (size > SMALLEST * width**2 * value_range)
        )
        for step in range(width):
            place = views, np.minimum(cells + step, sharp.shape[1] - 1)
            better = ratio > ratios[place]
            sizes[place] = np.where(better, inner[:, step], sizes[place])
            ratios[place] = np.where(better, ratio, ratios[place])
    return sizes, ratios


def _cells_of(points: NDArray, scan: Row, views: NDArray) -> NDArray:
    """Return where points, as complex numbers, lie on the detector in some views."""
    geometry = scan.geometry
    turned = points[..., None] * np.exp(-1j * geometry.angles[views])
    places = turned.real
    if geometry.has_source:
        ratio = turned.real / np.maximum(geometry.source_to_center + turned.imag, 1e-9)
        places = geometry.source_to_detector * (np.arctan(ratio) if geometry.is_arc else ratio)
    return places / geometry.detector_pitch + (geometry.cells - 1) / 2 + geometry.detector_offset


def _is_on_a_trace(
    scan: Row, view: int, cell: int, size: float, peaks: NDArray, views: NDArray
) -> NDArray | None:
    """Return the point on a ray that stands out in most other views too, as a wire does."""
    geometry = scan.geometry
    normal = np.exp(1j * (geometry.angles[view] - geometry.fan_angles[cell]))
    along = np.arange(-geometry.field_radius, geometry.field_radius, geometry.resolution)
    points = normal * (geometry.ray_distances[cell] + 1j * along)
    cells = _cells_of(points, scan, views).round().astype(int).clip(0, geometry.cells - 1)
    shares = (peaks[np.arange(len(views)), cells] > abs(size) / 5).mean(axis=1)
    return points[shares.argmax()] if shares.max() > TRACE_SHARE else None


def _without_traces(scan: Row, suspects: NDArray, sizes: NDArray) -> NDArray:
    """Clear the suspects that belong to something thin in the object."""
    suspects, everywhere = suspects.copy(), np.arange(len(sizes))
    views = everywhere[:: math.ceil(len(sizes) / 24)]
    sample = scan.values[views]
    detail = scipy.ndimage.correlate1d(sample, [-0.5, 0, 0, 1, 0, 0, -0.5], mode="nearest")
    detail *= detail**2 * scan.weights[views] > 6
    peaks = {sign: scipy.ndimage.maximum_filter1d(sign * detail, 3) for sign in (1, -1)}
    for view, cell in zip(*np.nonzero(suspects), strict=True):
        size = float(sizes[view, cell])
        # A peak in few views, or of one cell alone, makes no trace.
        shown = peaks[1 if size > 0 else -1]
        if suspects[view, cell] and (shown.max(axis=1) > abs(size) / 5).mean() > TRACE_SHARE:
            if (point := _is_on_a_trace(scan, view, cell, size, shown, views)) is not None:
                trace = _cells_of(np.asarray(point), scan, everywhere)
                suspects &= np.abs(np.arange(sizes.shape[1]) - trace[:, None]) > WIDEST
    return suspects


def _without(scan: Row, rays: NDArray, kind: str, message: str) -> Row:
    sinogram, weights = scan.values.copy(), scan.weights * ~rays
    fill_in(sinogram, weights > 0)
    if (is_measured := weights.any(axis=1)).any():  # FBP and the start use the lost views too
        angles = scan.geometry.angles
        nearest = np.abs(angles[~is_measured, None] - angles[is_measured]).argmin(axis=1)
        sinogram[~is_measured] = sinogram[is_measured][nearest]
    return scan.with_finding(kind, message, values=sinogram, weights=weights)


def drop_outliers(scan: Row) -> Row:
    """Take the weight from rays that stand out of their view, and of the other views' traces."""
    sizes, ratios = _spikes(scan, scan.value_range)
    if not (suspects := ratios > ABOVE_DETAIL).any():
        return scan
    suspects = _without_traces(scan, suspects, sizes)
    # A cell that is known to fail is believed less in the other views too.
    failing = suspects.sum(axis=0) >= max(3, 0.02 * len(suspects))
    suspects |= failing & (ratios > 1)
    if not suspects.any():
        return scan
    cells = scan.setup.cell_numbers(np.flatnonzero(failing))
    where = f", often in the cells {listed(cells)}," if cells else ""
    return _without(
        scan, suspects, "outliers", f"{suspects.sum()} outlying rays{where} get no weight"
    )


def drop_empty_views(scan: Row) -> Row:
    """Take the weight from views that show nothing, as flat fields among the projections do."""
    width = max(1, scan.geometry.cells // 32)
    cells = scan.geometry.cells // width * width
    contrast = scan.values[:, :cells].reshape(len(scan.values), -1, width).mean(axis=2).std(axis=1)
    measured = scan.weights.any(axis=1)
    # A plate seen face on shows little too, but no less than in the views next to it.
    around = scipy.ndimage.median_filter(contrast, 15, mode="mirror")
    empty = measured & (contrast < 0.15 * np.minimum(around, np.median(contrast[measured])))
    # The tip of an object may pass in and out of a panel's row.
    if not empty.any() or np.median(contrast[measured]) < 3 * SMALLEST * scan.value_range:
        return scan
    degrees = listed(f"{angle:.4g}" for angle in np.degrees(scan.geometry.angles[empty]))
    message = (
        f"the views at {degrees} degrees show no object and get no weight. Are they flat fields?"
    )
    return _without(scan, empty[:, None], "empty views", message)


def drop_repeated_views(scan: Row) -> Row:
    """Take the weight from neighbouring views that are the very same, as from a stalled camera."""
    sinogram, repeated = scan.values, np.zeros(scan.geometry.views, bool)
    is_same = (sinogram[1:] == sinogram[:-1]).all(axis=1) & scan.weights[1:].any(axis=1)
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(is_same)[0]):
        # Without noise, a symmetric object has equal views too, and so are those around them.
        before, after = sinogram[run.start - 1], sinogram[(run.stop + 1) % len(sinogram)]
        repeated[run.start : run.stop + 1] = not np.allclose(before, after)
    if not 0 < repeated.mean() < 1 / 2:
        return scan
    degrees = listed(f"{angle:.4g}" for angle in np.degrees(scan.geometry.angles[repeated]))
    message = f"the views at {degrees} degrees are one repeated frame, and get no weight"
    return _without(scan, repeated[:, None], "repeated views", message)
