"""One pass of a filter bank over an image: convolve, map the codes, and use them at once.

Real NumPy arrays take the compiled kernel. Complex arrays and PyTorch tensors take the same steps
in `bands`, and stay on their device.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.kernels import mixed_tiles, tiles
from odl_caol.kernels.arrays import Array, is_complex, is_tensor, like
from odl_caol.kernels.bands import BandedSweep
from odl_caol.kernels.codes import CodeMap, Sweep
from odl_caol.kernels.folding import folded, in_groups, packed
from odl_caol.kernels.padding import fold, pad, padded_shape
from odl_caol.kernels.runtime import split_range, thread_count, thread_map
from odl_caol.kernels.simd import VECTOR_BYTES

# Fixed, so that rounding does not depend on the number of threads.
PIXELS_PER_TASK = 24_000
PIXELS_PER_CORRELATION_TASK = 48_000  # such a task has a long set-up
REACHES_PER_TASK = 3  # a task's window is longer than its pixels by a filter's reach
TASKS_PER_THREAD = 4
RULES = {
    "identity": tiles.IDENTITY,
    "threshold": tiles.HARD_THRESHOLD,
    "l0": tiles.L0,
    "log": tiles.LOG,
    "hyperbola": tiles.HYPERBOLA,
}


def sweep(
    image: Array,
    kernels: NDArray,
    boundary: str,
    want: tuple[str, ...],
    code_map: CodeMap | None = None,
    codes: Array = None,
) -> Sweep:
    """Compute the fields of `Sweep` named in ``want``, from ``codes`` if they are given."""
    code_map = code_map or CodeMap()
    is_compiled = code_map.mixing is None or (
        code_map.is_mixed_log and set(want) <= {"cost", "image"}
    )
    if is_tensor(image) or is_complex(image) or not is_compiled:
        return BandedSweep(kernels, boundary, code_map, image)(image, want, codes)
    if not code_map.is_per_pixel and set(want) <= {"cost", "image"} and codes is None:
        if image.ndim == 3 and image.shape[2] % 16 and 2 * image.shape[2] < image.shape[1]:
            # Vectors run along the last axis, and a few slices would leave many lanes idle.
            result = sweep(
                np.moveaxis(image, 2, 0), np.moveaxis(kernels, 3, 1), boundary, want, code_map
            )
            return replace(
                result, image=np.moveaxis(result.image, 0, 2) if "image" in want else None
            )
    result = _sweep_tiles(image, kernels, boundary, want, code_map, codes)
    if "correlation" in want:
        result.correlation = result.correlation.reshape(kernels.shape)
    if "image" in want:
        result.image = fold(result.image, kernels.shape[1:], boundary)
    return result


def sweeper(
    kernels: NDArray, boundary: str, code_map: CodeMap, model: Array
) -> Callable[..., Sweep]:
    """Return `sweep` as a function of an image like ``model`` and of ``want``, to call often."""
    if is_tensor(model):
        return BandedSweep(kernels, boundary, code_map, model)
    return partial(sweep, kernels=kernels, boundary=boundary, code_map=code_map)


def convolve(image: Array, kernels: NDArray, boundary: str) -> Array:
    """Return the codes ``d_k * image``, stacked."""
    return sweep(image, kernels, boundary, ("codes",)).codes


def convolve_adjoint(codes: Array, kernels: NDArray, boundary: str) -> Array:
    """Apply the conjugate transpose of `convolve` as a map of the image."""
    return sweep(codes[0], kernels, boundary, ("image",), codes=codes).image


def smoothed(values: Array, taps: NDArray, axis: int) -> Array:
    """Convolve along one axis with an odd number of taps, and mirrored ends."""
    if not is_tensor(values):  # a sweep would take seconds to compile
        return scipy.ndimage.convolve1d(values, taps, axis, mode="reflect")
    shape = [len(taps) if own == axis % values.ndim else 1 for own in range(values.ndim)]
    windows = pad(values, tuple(shape), "symmetric").unfold(axis, len(taps), 1)
    return (windows * like(taps[::-1], values)).sum(-1)


def correlate(image: Array, codes: Array, filter_shape: tuple[int, ...], boundary: str) -> NDArray:
    """Apply the conjugate transpose of `convolve` as a map of the kernels."""
    unused = np.zeros((len(codes), *filter_shape))
    return sweep(image, unused, boundary, ("correlation",), codes=codes).correlation


def _sweep_tiles(
    image: NDArray,
    kernels: NDArray,
    boundary: str,
    want: tuple[str, ...],
    code_map: CodeMap,
    codes: NDArray | None,
) -> Sweep:
    dtype, count, filter_shape = image.dtype, len(kernels), kernels.shape[1:]
    lanes = VECTOR_BYTES // dtype.itemsize
    shape = padded_shape(image.shape, filter_shape)
    size = math.prod(shape)
    padded = np.zeros(size + lanes, dtype)  # a row's last vector may read past the end
    pad(image, filter_shape, boundary, padded[:size].reshape(shape))
    offsets, row_starts = (
        np.ravel(np.ravel_multi_index(tuple(np.indices(extent)), shape))
        for extent in (filter_shape, (*image.shape[:-1], 1))
    )
    offsets = offsets[::-1].copy()
    matrix = kernels.reshape(count, -1)
    per_filter = code_map.per_filter(count)
    nothing = np.empty(0, dtype)
    scales, weights = (
        nothing if values is None else np.require(values, dtype, ["C", "W"]).ravel()
        for values in (code_map.pixel_scales, code_map.pixel_weights)
    )
    if codes is not None:
        stored = np.require(codes, dtype, ["C", "W"]).reshape(count, image.size)
    else:
        stored = np.empty((count, image.size if "codes" in want else 0), dtype)
    per_row = -(-image.shape[-1] // lanes)

    if code_map.mixing is None:
        analysis, synthesis = in_groups(matrix.T, dtype), in_groups(matrix, dtype)
    else:
        thresholds, gains = per_filter[..., None]
        rows, pairs, filters, taps = folded(kernels, dtype)
        mixing = code_map.mixing[:, filters]
        maps = rows.T, (mixing / thresholds**2).T, gains * mixing, rows
        order = np.argsort(offsets[taps] % lanes, kind="stable")
        layers = offsets[taps], order, pairs, tuple(packed(one, dtype) for one in maps)
        cost_factors = (gains * thresholds**2 / 2).ravel()[: None if "cost" in want else 0]

    def place(vector: int) -> int:
        return row_starts[vector // per_row] + vector % per_row * lanes

    def run(vectors: tuple[int, int]) -> tuple[float, NDArray, NDArray, int]:
        first, stop = vectors
        correlation = np.zeros(matrix.shape if "correlation" in want else (0, 0))
        reach = place(stop - 1) + offsets[0] + lanes - place(first)
        window = np.zeros(reach, dtype) if "image" in want else nothing
        pixels = padded, row_starts, image.shape[-1], first, stop
        if code_map.mixing is not None:
            cost = mixed_tiles.sweep_mixed(*pixels, *layers, cost_factors, window, place(first))
            return cost, correlation, window, place(first)
        cost = tiles.sweep_vectors(
            *(*pixels, offsets, analysis, synthesis),
            *(RULES[code_map.rule], per_filter, scales, weights, "cost" in want),
            *(stored, codes is not None, correlation, window, place(first)),
        )
        return cost, correlation, window, place(first)

    result = Sweep(correlation=0.0 if "correlation" in want else None)
    scattered = np.zeros(size + lanes, dtype) if "image" in want else nothing
    each = PIXELS_PER_CORRELATION_TASK if "correlation" in want else PIXELS_PER_TASK
    each = max(each, REACHES_PER_TASK * offsets[0])
    tasks = split_range(len(row_starts) * per_row, -(-image.size // each))
    # In batches, since the windows of a volume's tasks are together far larger than it is.
    batch = TASKS_PER_THREAD * thread_count()
    outcomes = (thread_map(run, tasks[i : i + batch]) for i in range(0, len(tasks), batch))
    for cost, correlation, window, start in itertools.chain.from_iterable(outcomes):
        result.cost += cost
        scattered[start : start + len(window)] += window
        if "correlation" in want:
            result.correlation += correlation
    if "codes" in want:
        result.codes = stored.reshape(count, *image.shape)
    if "image" in want:
        result.image = scattered[:size].reshape(shape)
    return result
