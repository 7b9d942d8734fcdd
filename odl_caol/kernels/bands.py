"""A sweep of a tensor or of a complex array: a few large products for each band of its rows."""

import math

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.kernels.arrays import Array, is_complex, is_tensor, like, to_numpy
from odl_caol.kernels.codes import SMALLEST_THRESHOLD, CodeMap, Sweep
from odl_caol.kernels.padding import fold, pad, padded_shape, tap_windows
from odl_caol.kernels.potentials import POTENTIALS
from odl_caol.kernels.runtime import split_range
from odl_caol.machine.devices import free_memory

# A band takes this share of a device's free memory, and so many bytes at most.
SHARE_OF_MEMORY, LARGEST_BAND, BAND_OF_AN_ARRAY = 0.25, 2e9, 8e6
ARRAYS_OF_CODES = 6  # that are held at once


def convolution(values: Array, filters: Array, transposed: bool) -> Array:
    """Return PyTorch's correlation of a batch with filters, or its transpose."""
    import torch

    ones, zeros = [1] * (filters.ndim - 2), [0] * (filters.ndim - 2)
    # The public functions round to TF32 on a GPU, which is as coarse as our thresholds are. Only
    # this form can forbid that for one call.
    options = {"benchmark": False, "deterministic": True, "allow_tf32": False}
    return torch._convolution(
        values,
        filters,
        None,
        ones,
        zeros,
        ones,
        transposed,
        zeros,
        1,
        cudnn_enabled=True,
        **options,
    )


def _product(matrix: Array, values: Array) -> Array:
    """Return ``matrix @ values``. A real matrix acts on both parts of a complex array at once."""
    if is_tensor(values) or is_complex(matrix) or not is_complex(values):
        return array_namespace(values).astype(matrix, values.dtype, copy=False) @ values
    return (matrix @ np.ascontiguousarray(values).view(matrix.dtype)).view(values.dtype)


class BandedSweep:
    """The sweep of images like ``model``. Its filters and factors stay on that device."""

    def __init__(self, kernels: NDArray, boundary: str, code_map: CodeMap, model: Array) -> None:
        count, self._filter_shape = len(kernels), kernels.shape[1:]
        self._boundary, self._code_map = boundary, code_map
        self._matrix = like(kernels.reshape(count, -1), model)
        thresholds, gains = code_map.per_filter(count)[..., None]
        self._thresholds, self._gains = like(thresholds, model), like(gains, model)
        self._mixing = None if code_map.mixing is None else like(code_map.mixing, model)
        self._filters, self._log_layer = None, None
        if is_tensor(model) and not is_complex(model) and model.ndim <= 3:
            self._filters = like(np.flip(kernels, tuple(range(1, kernels.ndim)))[:, None], model)
        if code_map.is_mixed_log:
            layer = code_map.mixing / thresholds**2, (gains * code_map.mixing).T
            self._log_layer = tuple(like(one, model) for one in layer)
        room = BAND_OF_AN_ARRAY
        if is_tensor(model):
            room = min(SHARE_OF_MEMORY * free_memory(model.device), LARGEST_BAND)
        floats = max(count, len(gains)) * ARRAYS_OF_CODES + 2 * self._matrix.shape[1]
        bands = math.prod(model.shape) * floats * model.itemsize / max(room, 1)
        self.bands = split_range(len(model), math.ceil(bands))

    def _patches(self, padded: Array, shape: tuple[int, ...]) -> Array:
        windows = tap_windows(shape, self._filter_shape)
        patches = array_namespace(padded).stack([padded[window] for window in windows])
        return patches.reshape(len(windows), -1)

    def _analysed(self, padded: Array, shape: tuple[int, ...]) -> Array:
        if self._filters is None:
            return _product(self._matrix, self._patches(padded, shape))
        codes = convolution(padded.reshape(1, 1, *padded.shape), self._filters, False)
        return codes.reshape(len(self._matrix), -1)

    def _synthesised(self, codes: Array, shape: tuple[int, ...]) -> Array:
        xp, larger = array_namespace(codes), padded_shape(shape, self._filter_shape)
        if self._filters is not None:
            return convolution(codes.reshape(1, -1, *shape), self._filters, True).reshape(larger)
        padded = xp.zeros(larger, dtype=codes.dtype, device=codes.device)
        windows = tap_windows(shape, self._filter_shape)
        for window, values in zip(windows, _product(self._matrix.conj().T, codes), strict=True):
            padded[window] += values.reshape(shape)
        return padded

    def _mapped(self, codes: Array, rows: slice, with_cost: bool) -> tuple[Array, Array]:
        """Return the codes after their map, and their cost."""
        xp, code_map, mixing = array_namespace(codes), self._code_map, self._mixing
        if self._log_layer is not None and not with_cost:  # in half as many passes over the codes
            ratios, gains = self._log_layer
            terms = ratios @ (codes.real**2 + codes.imag**2 if is_complex(codes) else codes * codes)
            terms += 1
            terms **= -1
            codes *= gains @ terms
            return codes, 0.0
        limit, gain, cost = self._thresholds, self._gains, 0.0
        if code_map.pixel_scales is not None:
            limit = limit * like(code_map.pixel_scales[rows], codes).reshape(-1)
        if code_map.pixel_weights is not None:
            gain = gain * like(code_map.pixel_weights[rows], codes).reshape(-1)
        if code_map.rule != "identity":
            potential = POTENTIALS["l0" if code_map.rule == "threshold" else code_map.rule]
            if code_map.rule in ("log", "hyperbola"):
                limit = limit + SMALLEST_THRESHOLD
            size = xp.abs(codes) if mixing is None else xp.sqrt(mixing @ xp.abs(codes) ** 2)
            if with_cost:
                cost = xp.sum(gain * potential.value(size, limit), dtype=xp.float64)
            share = potential.weight(size, limit)
            gain = gain * (1 - share if code_map.rule == "threshold" else share)
        return codes * (gain if mixing is None else mixing.T @ gain), cost

    def __call__(self, image: Array, want: tuple[str, ...], codes: Array = None) -> Sweep:
        """Do as `sweep` does."""
        xp, count, reach = array_namespace(image), len(self._matrix), self._filter_shape[0] - 1
        padded = pad(image, self._filter_shape, self._boundary)
        scattered = xp.zeros_like(padded) if "image" in want else None
        kept, correlation, cost = [], 0, 0.0
        for top, bottom in self.bands:
            shape, window = (bottom - top, *image.shape[1:]), slice(top, bottom + reach)
            if codes is not None:
                band = codes[:, top:bottom].reshape(count, -1)
            else:
                band = self._analysed(padded[window], shape)
                band, own = self._mapped(band, slice(top, bottom), "cost" in want)
                cost = cost + own
            if "codes" in want:
                kept.append(band.reshape(count, *shape))
            if "correlation" in want:
                product = band @ xp.conj(self._patches(padded[window], shape)).T
                double = xp.complex128 if is_complex(image) else xp.float64
                correlation = correlation + xp.astype(product, double)
            if scattered is not None:
                target = scattered[window]
                target += self._synthesised(band, shape)
        result = Sweep(float(cost))
        if "codes" in want:
            result.codes = xp.concat(kept, axis=1)
        if "correlation" in want:
            result.correlation = to_numpy(correlation).reshape(count, *self._filter_shape)
        if scattered is not None:
            result.image = fold(scattered, self._filter_shape, self._boundary)
        return result
