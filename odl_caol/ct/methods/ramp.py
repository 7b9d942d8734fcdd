"""FBP's filter along the detector's rows."""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.ct.geometry.protocol import Geometry
from odl_caol.ct.methods.shadows import SHADOW_LEVEL
from odl_caol.ct.methods.windows import WINDOWS
from odl_caol.kernels.arrays import Array, fft_of, like
from odl_caol.kernels.sparse import SparseMap
from odl_caol.operators.resampling import interpolation_matrix

ARC_OVERSAMPLING = 4


def _ramp_response(length: int, arc_step: float) -> NDArray:
    """Return the band-limited ramp for unit spacing."""
    lags = np.abs(scipy.fft.fftfreq(length, 1 / length)).round()
    kernel = np.where(lags % 2 == 1, -1 / (math.pi * lags.clip(1)) ** 2, 0.25 * (lags == 0))
    kernel /= np.sinc(np.minimum(lags * arc_step / math.pi, 0.9)) ** 2
    return scipy.fft.rfft(kernel).real


def row_filter(
    geometry: Geometry, window: str, model: Array
) -> tuple[Callable[[Array, NDArray], Array], NDArray, float]:
    """Return what filters rows onto a flat detector through the axis, its places and its step."""
    xp, fft, step = array_namespace(model), fft_of(model), geometry.resolution
    arc_step = step / geometry.source_to_center if geometry.is_arc else 0.0
    margin = max(geometry.cells // 5, math.ceil(2 * abs(geometry.detector_offset)))
    places = (np.arange(-margin, geometry.cells + margin) - (geometry.cells - 1) / 2) * step
    places -= geometry.detector_offset * step
    cells, length = len(places), scipy.fft.next_fast_len(2 * len(places), real=True)
    ramp, frequencies = _ramp_response(length, arc_step), 2 * scipy.fft.rfftfreq(length)
    # Views that the detector cuts off fade to zero; a step would leave a bright rim.
    fade = np.cos(np.linspace(0, math.pi / 2, margin, dtype=np.float32)) ** 2
    rise, fall = like(fade[::-1], model), like(fade, model)
    if arc_step:
        # Resampled to a flat detector, so that the back projection needs no arctangent.
        step, radius = step / ARC_OVERSAMPLING, geometry.source_to_center
        fan = places / radius
        low, high = np.tan(fan[[0, -1]].clip(-1.4, 1.4)) * radius
        places = np.arange(low, high, step)
        wanted = np.arctan(places / radius)
        flattened = SparseMap(
            interpolation_matrix(np.interp(wanted, fan, np.arange(cells)), cells), model
        )
        cosines = like(np.cos(wanted, dtype=np.float32) ** 2, model)

    def filtered(views: Array, cutoffs: NDArray) -> Array:
        response = like(ramp * WINDOWS[window](frequencies / cutoffs[:, None, None]), model)
        level = SHADOW_LEVEL * xp.max(views, axis=(1, 2), keepdims=True)
        first, last = (end * (end > level) for end in (views[..., :1], views[..., -1:]))
        spectra = fft.rfft(xp.concat([first * rise, views, last * fall], axis=2), n=length)
        views = fft.irfft(spectra * response, n=length)[..., :cells] / geometry.resolution
        return flattened(views) * cosines if arc_step else views

    return filtered, places, step
