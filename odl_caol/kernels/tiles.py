"""The compiled filter-bank sweep, for real NumPy arrays of any dimension.

The padded image is flat, and a filter's taps are offsets into it. Pixels are taken a vector at a
time and vectors a tile at a time. A tile's codes are computed, mapped and used while they are in
the cache; neither codes nor patches are stored. Filters come in groups of five, which with two
vectors makes ten accumulators: enough to hide a multiply-add's latency in sixteen registers.
"""

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.runtime import compiled
from odl_caol.kernels.simd import (
    VECTOR_BYTES,
    absolute,
    differs,
    if_less,
    item,
    load,
    logarithm,
    multiply_add,
    splat,
    square_root,
    store,
    total,
)

GROUP = 5
TILE = 32

# What becomes of a code: itself, its hard threshold, or a potential's derivative.
IDENTITY, HARD_THRESHOLD, L0, LOG, HYPERBOLA = range(5)


@compiled
def _aligned_zeros(size: int, like: NDArray) -> NDArray:
    spare = np.zeros(size + VECTOR_BYTES, like.dtype)
    skip = (VECTOR_BYTES - np.int64(spare.ctypes.data) % VECTOR_BYTES) // like.itemsize
    return spare[skip : skip + size]


@compiled
def _combine(
    source: NDArray,
    bases: NDArray,
    count: int,
    offsets: NDArray,
    matrix: NDArray,
    skip_zeros: bool,
    out: NDArray,
) -> None:
    """Set ``out[i, v] = sum_j matrix[j, i] * source[bases[v] + offsets[j]]`` for each vector v."""
    lanes = VECTOR_BYTES // source.itemsize
    row, outputs = TILE * lanes, matrix.shape[1]
    zero = splat(source, 0)
    terms, places = np.arange(len(offsets)) * outputs, offsets.copy()
    used = len(offsets)
    for v in range(0, count, 2):
        left, right = bases[v], bases[v + 1]
        if skip_zeros:
            used = 0
            for j in range(len(offsets)):
                terms[used], places[used] = j * outputs, offsets[j]
                size = absolute(load(source, left + offsets[j]))
                used += differs(size + absolute(load(source, right + offsets[j])), zero)
        for i in range(0, outputs, GROUP):
            a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = zero
            for j in range(used):
                place, term = item(places, j), item(terms, j) + i
                a, b = load(source, left + place), load(source, right + place)
                c = splat(source, item(matrix, term))
                a0, b0 = multiply_add(a, c, a0), multiply_add(b, c, b0)
                c = splat(source, item(matrix, term + 1))
                a1, b1 = multiply_add(a, c, a1), multiply_add(b, c, b1)
                c = splat(source, item(matrix, term + 2))
                a2, b2 = multiply_add(a, c, a2), multiply_add(b, c, b2)
                c = splat(source, item(matrix, term + 3))
                a3, b3 = multiply_add(a, c, a3), multiply_add(b, c, b3)
                c = splat(source, item(matrix, term + 4))
                a4, b4 = multiply_add(a, c, a4), multiply_add(b, c, b4)
            at = i * row + v * lanes
            _store_group(out, at, row, (a0, a1, a2, a3, a4))
            _store_group(out, at + lanes, row, (b0, b1, b2, b3, b4))


@compiled
def _store_group(out: NDArray, at: int, stride: int, vectors: tuple) -> None:
    for member in range(GROUP):
        store(out, at + member * stride, vectors[member])


@compiled
def _load_group(source: NDArray, at: int, stride: int) -> tuple:
    return (
        load(source, at),
        load(source, at + stride),
        load(source, at + 2 * stride),
        load(source, at + 3 * stride),
        load(source, at + 4 * stride),
    )


@compiled
def _correlate(
    padded: NDArray, bases: NDArray, count: int, offsets: NDArray, codes: NDArray, sums: NDArray
) -> None:
    """Add ``codes[k] * padded[shifted by tap r]`` to ``sums[r, k]``, lane by lane."""
    lanes = VECTOR_BYTES // padded.itemsize
    row = TILE * lanes
    filters = len(codes) // row
    zero = splat(padded, 0)
    code_at, pixel_at = np.empty(TILE, np.int64), np.empty(TILE, np.int64)
    for k in range(0, filters, GROUP):
        used = 0
        for v in range(count):
            code_at[used], pixel_at[used] = k * row + v * lanes, bases[v]
            size = zero
            for member in range(GROUP):
                size = size + absolute(load(codes, (k + member) * row + v * lanes))
            used += differs(size, zero)
        if used == 0:
            continue
        for r in range(0, len(offsets), 2):
            left, right = offsets[r], offsets[min(r + 1, len(offsets) - 1)]
            at = (r * filters + k) * lanes
            a0, a1, a2, a3, a4 = _load_group(sums, at, lanes)
            b0, b1, b2, b3, b4 = _load_group(sums, at + filters * lanes, lanes)
            for j in range(used):
                code, pixel = item(code_at, j), item(pixel_at, j)
                a, b = load(padded, pixel + left), load(padded, pixel + right)
                c = load(codes, code)
                a0, b0 = multiply_add(a, c, a0), multiply_add(b, c, b0)
                c = load(codes, code + row)
                a1, b1 = multiply_add(a, c, a1), multiply_add(b, c, b1)
                c = load(codes, code + 2 * row)
                a2, b2 = multiply_add(a, c, a2), multiply_add(b, c, b2)
                c = load(codes, code + 3 * row)
                a3, b3 = multiply_add(a, c, a3), multiply_add(b, c, b3)
                c = load(codes, code + 4 * row)
                a4, b4 = multiply_add(a, c, a4), multiply_add(b, c, b4)
            _store_group(sums, at, lanes, (a0, a1, a2, a3, a4))
            _store_group(sums, at + filters * lanes, lanes, (b0, b1, b2, b3, b4))


@compiled
def _map_codes(
    codes: NDArray,
    count: int,
    rule: int,
    per_filter: NDArray,
    scales: NDArray,
    weights: NDArray,
    want_cost: bool,
) -> float:
    """Apply ``rule`` and the weights to a tile's codes in place; return the tile's cost."""
    lanes = VECTOR_BYTES // codes.itemsize
    zero, one, half = splat(codes, 0), splat(codes, 1), splat(codes, 0.5)
    tiny = splat(codes, 1e-30)
    cost = 0.0
    for k in range(per_filter.shape[1]):
        filter_threshold, filter_weight = splat(codes, per_filter[0, k]), per_filter[1, k]
        gain = splat(codes, filter_weight)
        costs = zero
        if rule == HARD_THRESHOLD:  # learning's rule, in a loop without branches
            for v in range(count):
                at = (k * TILE + v) * lanes
                code, weight = load(codes, at), load(weights, v * lanes)
                size, threshold = absolute(code), filter_threshold * load(scales, v * lanes)
                store(codes, at, if_less(size, threshold, zero, code * weight * gain))
                size = if_less(size, threshold, size, threshold)
                costs = multiply_add(size * weight, size, costs)
            cost += 0.5 * filter_weight * total(costs)
            continue
        for v in range(count):
            at = (k * TILE + v) * lanes
            code, weight = load(codes, at), load(weights, v * lanes)
            threshold = filter_threshold * load(scales, v * lanes)
            if rule == IDENTITY:
                mapped, twice_cost = code, zero
            elif rule == L0:
                size = absolute(code)
                mapped = if_less(size, threshold, code, zero)
                size = if_less(size, threshold, size, threshold)
                twice_cost = size * size
            else:
                ratio = code / (threshold + tiny)
                growth = multiply_add(ratio, ratio, one)
                if rule == LOG:
                    mapped = code / growth
                    twice_cost = threshold * threshold * logarithm(growth) if want_cost else zero
                else:
                    root = square_root(growth)
                    mapped = code / root
                    twice_cost = code * code / (half * (root + one)) if want_cost else zero
            costs = multiply_add(twice_cost, weight, costs)
            store(codes, at, mapped * weight * gain)
        cost += 0.5 * filter_weight * total(costs)
    return cost


@compiled
def _move_codes(
    codes: NDArray, stored: NDArray, pixels: NDArray, widths: NDArray, count: int, write: bool
) -> None:
    """Copy a tile's codes to the array of all codes, or from it."""
    lanes = VECTOR_BYTES // codes.itemsize
    for k in range(stored.shape[0]):
        for v in range(count):
            at, far = (k * TILE + v) * lanes, k * stored.shape[1] + pixels[v]
            if widths[v] < lanes:
                for lane in range(lanes):
                    if not write:
                        codes[at + lane] = item(stored, far + lane) if lane < widths[v] else 0
                    elif lane < widths[v]:
                        stored[k, pixels[v] + lane] = codes[at + lane]
            elif write:
                store(stored, far, load(codes, at))
            else:
                store(codes, at, load(stored, far))


@compiled
def _add_constant_patches(
    value: float, count: int, dc_gains: NDArray, per_filter: NDArray, sums: NDArray
) -> float:
    """Account in closed form for ``count`` patches equal to ``value``; return their cost."""
    cost = 0.0
    for k in range(per_filter.shape[1]):
        code, threshold = value * dc_gains[k], per_filter[0, k]
        cost += 0.5 * count * min(abs(code), threshold) ** 2
        if abs(code) >= threshold:
            sums[k] += count * value * code
    return cost


@compiled
def sweep_vectors(
    padded: NDArray,
    row_starts: NDArray,
    row_length: int,
    first: int,
    stop: int,
    offsets: NDArray,
    analysis: NDArray,
    synthesis: NDArray,
    rule: int,
    per_filter: NDArray,
    pixel_scales: NDArray,
    pixel_weights: NDArray,
    want_cost: bool,
    stored: NDArray,
    read_codes: bool,
    correlation: NDArray,
    scattered: NDArray,
    scattered_start: int,
) -> float:
    """Sweep the vectors ``first`` to ``stop`` of an image and return their cost.

    Codes come from ``analysis`` (taps, filters) or, with ``read_codes``, from ``stored``. They go
    to each of ``stored``, ``correlation`` and ``scattered`` that is not empty; the last is a
    window of the padded image that begins at ``scattered_start``. ``per_filter`` holds a row of
    thresholds and one of weights. Empty pixel arrays stand for ones.
    """
    lanes = VECTOR_BYTES // padded.itemsize
    per_row, row = -(-row_length // lanes), TILE * lanes
    taps, filters = analysis.shape
    codes = _aligned_zeros(filters * row, padded)
    patches = _aligned_zeros(synthesis.shape[1] * row if scattered.size else 0, padded)
    sums = _aligned_zeros((taps + 1) * filters * lanes if correlation.size else 0, padded)
    scales, weights = np.ones(row, padded.dtype), np.ones(row, padded.dtype)
    bases, pixels, widths = np.zeros((3, TILE), np.int64)
    code_bases, code_offsets = np.arange(TILE) * lanes, np.arange(len(synthesis)) * row

    skip_constant = rule == HARD_THRESHOLD and correlation.size > 0
    dc_gains, constant_sums = np.zeros(filters), np.zeros(filters)
    for r in range(taps):
        for k in range(filters):
            dc_gains[k] += analysis[r, k]
    constant, constant_count = 0.0, 0

    cost = 0.0
    vector = first
    while vector < stop:
        count = 0
        while count < TILE and vector < stop:
            image_row, column = vector // per_row, vector % per_row * lanes
            base, width = row_starts[image_row] + column, min(lanes, row_length - column)
            vector += 1
            if skip_constant:
                level, r = splat(padded, padded[base]), 0
                while r < taps and not differs(load(padded, base + item(offsets, r)), level):
                    r += 1
                if r == taps:
                    if padded[base] != constant:
                        cost += _add_constant_patches(
                            constant, constant_count, dc_gains, per_filter, constant_sums
                        )
                        constant, constant_count = np.float64(padded[base]), 0
                    constant_count += width
                    continue
            pixel = image_row * row_length + column
            bases[count], pixels[count], widths[count] = base, pixel, width
            for lane in range(lanes):
                at = count * lanes + lane
                weights[at] = lane < width
                if lane < width and pixel_weights.size:
                    weights[at] = pixel_weights[pixel + lane]
                if lane < width and pixel_scales.size:
                    scales[at] = pixel_scales[pixel + lane]
            count += 1

        if read_codes:
            _move_codes(codes, stored, pixels, widths, count, not read_codes)
        else:
            _combine(padded, bases, count, offsets, analysis, read_codes, codes)
            cost += _map_codes(codes, count, rule, per_filter, scales, weights, want_cost)
            if stored.size:
                _move_codes(codes, stored, pixels, widths, count, not read_codes)
        if correlation.size:
            _correlate(padded, bases, count, offsets, codes, sums)
        if scattered.size:
            sparse = rule == HARD_THRESHOLD
            _combine(codes, code_bases, count, code_offsets, synthesis, sparse, patches)
            for r in range(taps):
                for v in range(count):
                    at = bases[v] + offsets[r] - scattered_start
                    store(scattered, at, load(scattered, at) + load(patches, r * row + v * lanes))

    cost += _add_constant_patches(constant, constant_count, dc_gains, per_filter, constant_sums)
    for k in range(correlation.shape[0]):
        for r in range(correlation.shape[1]):
            correlation[k, r] = total(load(sums, (r * filters + k) * lanes)) + constant_sums[k]
    return cost
