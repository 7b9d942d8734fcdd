"""Filtered back projection for flat, arc and parallel detectors."""

import math

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from odl_caol._checks import positive
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.coverage import line_weights
from odl_caol.ct.methods.extent import SHADOW_LEVEL
from odl_caol.kernels.backprojection import smear_views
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


def filtered_back_projection(
    scan: Slab, shape: tuple[int, ...], pixel_size: float, cutoff: float | None = None
) -> NDArray:
    """Return the FBP picture of one slice that is `Slab.in_order`, within its constraint.

    The Hann window ends at ``cutoff`` times the detector's Nyquist frequency.
    """
    geometry = scan.geometry
    step = geometry.resolution
    default = min(1.0, CUTOFF_OF_IMAGE_NYQUIST * step / pixel_size)
    cutoff = default if cutoff is None else positive("cutoff", cutoff)
    inverse_radius = 0.0 if geometry.detector == "parallel" else 1 / geometry.source_to_center
    arc_step = step * inverse_radius if geometry.detector == "arc" else 0.0
    margin = max(geometry.cells // 5, math.ceil(2 * abs(geometry.detector_offset)))
    weights = line_weights(geometry) * np.cos(geometry.fan_angles)
    views = _extended(scan.sinogram * weights.astype(np.float32), margin)
    views = _ramp_filtered(views, cutoff, arc_step) / step
    places = (np.arange(-margin, geometry.cells + margin) - (geometry.cells - 1) / 2) * step
    places -= geometry.detector_offset * step
    if arc_step:
        # Resampled to a flat detector, so that the back projection needs no arctangent.
        step /= ARC_OVERSAMPLING
        fan = places * inverse_radius
        low, high = np.tan(fan[[0, -1]].clip(-1.4, 1.4)) / inverse_radius
        places = np.arange(low, high, step)
        wanted = np.arctan(places * inverse_radius)
        cells = np.interp(wanted, fan, np.arange(len(fan)))
        views = (interpolation_matrix(cells, len(fan)) @ views.T).T
        views *= np.cos(wanted, dtype=np.float32) ** 2
    y, x = ((np.arange(size) - (size - 1) / 2) * pixel_size for size in shape)
    image = smear_views(views, places[0], step, geometry.angles, inverse_radius, x, -y)
    return image.clip(0) if scan.nonnegative else image
