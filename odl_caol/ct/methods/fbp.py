"""Filtered back projection for flat, arc and parallel detectors, and FDK for a cone beam."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol._checks import positive
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.coverage import line_weights
from odl_caol.ct.geometry.grids import Grid, Layers
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.methods.extent import SHADOW_LEVEL
from odl_caol.kernels.backprojection import smear_columns, smear_views
from odl_caol.kernels.runtime import thread_map
from odl_caol.operators.resampling import interpolation_matrix

# The paper's 0.4 of the detector's Nyquist frequency is this share of its image's.
CUTOFF_OF_IMAGE_NYQUIST = 0.669
ARC_OVERSAMPLING = 4


def _extended(views: NDArray, width: int) -> NDArray:
    """Let views that the detector cuts off fade to zero; a step would leave a bright rim."""
    fade = np.cos(np.linspace(0, math.pi / 2, width, dtype=np.float32)) ** 2
    ends = views[:, [0, -1]]
    ends = ends * (ends > SHADOW_LEVEL * views.max())
    return np.concatenate([ends[:, :1] * fade[::-1], views, ends[:, 1:] * fade], axis=1)


def _ramp_filtered(views: NDArray, cutoff: float, arc_step: float) -> NDArray:
    """Apply the band-limited ramp for unit spacing, under a Hann window."""
    length = scipy.fft.next_fast_len(2 * views.shape[1], real=True)
    lags = np.abs(scipy.fft.fftfreq(length, 1 / length)).round()
    kernel = np.where(lags % 2 == 1, -1 / (math.pi * lags.clip(1)) ** 2, 0.25 * (lags == 0))
    kernel /= np.sinc(np.minimum(lags * arc_step / math.pi, 0.9)) ** 2
    window = np.cos(math.pi / 2 * np.minimum(2 * scipy.fft.rfftfreq(length) / cutoff, 1)) ** 2
    response = (scipy.fft.rfft(kernel).real * window).astype(np.float32)
    return scipy.fft.irfft(scipy.fft.rfft(views, length) * response, length)[:, : views.shape[1]]


def _filtered(
    sinogram: NDArray, weights: NDArray, geometry: ScanGeometry, cutoff: float
) -> tuple[NDArray, float, float]:
    """Return one row's filtered views on a flat detector through the axis, its start and step."""
    step = geometry.resolution
    arc_step = step / geometry.source_to_center if geometry.detector == "arc" else 0.0
    margin = max(geometry.cells // 5, math.ceil(2 * abs(geometry.detector_offset)))
    views = _ramp_filtered(_extended(sinogram * weights, margin), cutoff, arc_step) / step
    places = (np.arange(-margin, geometry.cells + margin) - (geometry.cells - 1) / 2) * step
    places -= geometry.detector_offset * step
    if arc_step:
        # Resampled to a flat detector, so that the back projection needs no arctangent.
        step, radius = step / ARC_OVERSAMPLING, geometry.source_to_center
        fan = places / radius
        low, high = np.tan(fan[[0, -1]].clip(-1.4, 1.4)) * radius
        places = np.arange(low, high, step)
        wanted = np.arctan(places / radius)
        cells = np.interp(wanted, fan, np.arange(len(fan)))
        views = (interpolation_matrix(cells, len(fan)) @ views.T).T
        views *= np.cos(wanted, dtype=np.float32) ** 2
    return views, float(places[0]), step


def _volume(
    scan: Slab, layers: Layers, weights: NDArray, cutoff: float, x: NDArray, y: NDArray
) -> NDArray:
    """Return the FBP of each slice of a stack, or the FDK of a cone beam."""
    geometry, rows, cone = scan.geometry, scan.sinogram, None
    cosines = np.ones((len(rows), 1), np.float32)
    if isinstance(geometry, ConeGeometry):
        distances = np.hypot(geometry.positions, geometry.source_to_detector)
        cosines = (distances / np.hypot(distances, geometry.heights[:, None])).astype(np.float32)
        spacing = layers.thickness / scan.rows_per_slice
        middle = (geometry.rows - 1) / 2 + geometry.row_offset
        cone = middle, (layers.thickness / 2 - layers.top) / spacing, scan.rows_per_slice
        if scan.rows_per_slice > 1.5:  # a thick slice takes the mean of its rows
            rows = scipy.ndimage.gaussian_filter1d(
                rows, 0.3 * scan.rows_per_slice, 0, mode="nearest"
            )
    first, start, step = _filtered(rows[0], weights * cosines[0], geometry, cutoff)
    views = np.empty((len(rows), *first.shape), np.float32)

    def fill(row: int) -> None:
        views[row] = _filtered(rows[row], weights * cosines[row], geometry, cutoff)[0]

    thread_map(fill, range(len(rows)))
    sampling = start, step, geometry.angles, _inverse_radius(geometry)
    volume = np.moveaxis(
        smear_columns(np.moveaxis(views, 0, -1), *sampling, (x, y, layers.count), cone), -1, 0
    )
    if isinstance(geometry, ConeGeometry):
        low, high = geometry.reach(slice(None), geometry.field_radius)
        heights = layers.top - (np.arange(layers.count) + 0.5) * layers.thickness
        volume[(heights < low) | (heights > high)] = 0  # no ray comes there
    return volume


def _inverse_radius(geometry: ScanGeometry) -> float:
    return 0.0 if geometry.detector == "parallel" else 1 / geometry.source_to_center


def filtered_back_projection(scan: Slab, grid: Grid, cutoff: float | None = None) -> NDArray:
    """Return the FBP of a slice or a volume that is `Slab.in_order`, within its constraint.

    The Hann window ends at ``cutoff`` times the detector's Nyquist frequency.
    """
    geometry = scan.geometry
    default = min(1.0, CUTOFF_OF_IMAGE_NYQUIST * geometry.resolution / grid.pixel_size)
    cutoff = default if cutoff is None else positive("cutoff", cutoff)
    weights = (line_weights(geometry) * np.cos(geometry.fan_angles)).astype(np.float32)
    y, x = ((np.arange(size) - (size - 1) / 2) * grid.pixel_size for size in grid.shape)
    if grid.layers is None:
        filtered = _filtered(scan.sinogram, weights, geometry, cutoff)
        image = smear_views(*filtered, geometry.angles, _inverse_radius(geometry), x, -y)
    else:
        image = _volume(scan, grid.layers, weights, cutoff, x, -y)
    return image.clip(0) if scan.nonnegative else image
