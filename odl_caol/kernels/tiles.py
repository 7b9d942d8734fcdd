"""The compiled filter-bank sweep, for real NumPy arrays of any dimension.

The padded image is flat, and a filter's taps are offsets into it. Pixels are taken a vector at a
time and vectors a tile at a time. A tile's codes are computed, mapped and used while they are in
the cache; neither codes nor patches are stored. Filters come in groups of five, which with two
vectors makes ten accumulators: enough to hide a multiply-add's latency in sixteen registers.
Where most codes are zero, the rest are correlated one by one, seven vectors of a patch at once.
"""

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.runtime import compiled
from odl_caol.kernels.simd import (
    VECTOR_BYTES,
    absolute,
    bit_count,
    differing_lanes,
    if_less,
    item,
    lanes_of,
    load,
    logarithm,
    lowest_bit,
    multiply_add,
    splat,
    square_root,
    store,
    total,
)

GROUP = 5
TILE = 128
RUNS = 7
# How much dearer a multiply-add is where codes are taken one by one.
SPARSE_COST = 2.0

# What becomes of a code: itself, its hard threshold, or a potential's derivative.
IDENTITY, HARD_THRESHOLD, L0, LOG, HYPERBOLA = range(5)


@compiled
def aligned_zeros(size: int, like: NDArray) -> NDArray:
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
    lanes = lanes_of(source)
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
                size = size + absolute(load(source, right + offsets[j]))
                used += differing_lanes(size, zero) != 0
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
def _correlate_group(
    padded: NDArray,
    bases: NDArray,
    count: int,
    offsets: NDArray,
    codes: NDArray,
    k: int,
    sums: NDArray,
) -> None:
    """Add ``codes * padded[shifted by each tap]`` of the group from filter k to its lane sums."""
    lanes = lanes_of(padded)
    row, taps = TILE * lanes, len(offsets)
    for r in range(0, taps, 2):
        left, right = offsets[r], offsets[min(r + 1, taps - 1)]
        at = (k * (taps + 1) + r * GROUP) * lanes
        a0, a1, a2, a3, a4 = _load_group(sums, at, lanes)
        b0, b1, b2, b3, b4 = _load_group(sums, at + GROUP * lanes, lanes)
        for v in range(count):
            code, pixel = k * row + v * lanes, item(bases, v)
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
        _store_group(sums, at + GROUP * lanes, lanes, (b0, b1, b2, b3, b4))


@compiled
def _tap_runs(offsets: NDArray, lanes: int) -> tuple[NDArray, NDArray]:
    """Cover a patch with vectors. Return their offsets, and each tap's place in them."""
    starts, places = np.zeros(len(offsets) + RUNS, np.int64), np.zeros(len(offsets), np.int64)
    run = 0
    for r in range(len(offsets) - 1, -1, -1):  # the last offset is 0
        if offsets[r] - starts[run] >= lanes:
            run += 1
            starts[run] = offsets[r]
        places[r] = run * lanes + offsets[r] - starts[run]
    return starts[: (run // RUNS + 1) * RUNS], places


@compiled
def _correlate_few(
    padded: NDArray,
    pixel_of: NDArray,
    runs: NDArray,
    codes: NDArray,
    k: int,
    marks: NDArray,
    sums: NDArray,
) -> None:
    """Add ``code * patch`` to the sums of filter k, for its marked codes alone."""
    lanes = lanes_of(padded)
    words = TILE * lanes // 64
    for r in range(0, len(runs), RUNS):
        o0, o1, o2, o3 = item(runs, r), item(runs, r + 1), item(runs, r + 2), item(runs, r + 3)
        o4, o5, o6 = item(runs, r + 4), item(runs, r + 5), item(runs, r + 6)
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = splat(padded, 0)
        for word in range(words):
            bits = item(marks, k * words + word)
            while bits:
                place = 64 * word + lowest_bit(bits)
                bits &= bits - 1
                c = splat(codes, item(codes, k * TILE * lanes + place))
                pixel = item(pixel_of, place)
                s0 = multiply_add(load(padded, pixel + o0), c, s0)
                s1 = multiply_add(load(padded, pixel + o1), c, s1)
                s2 = multiply_add(load(padded, pixel + o2), c, s2)
                s3 = multiply_add(load(padded, pixel + o3), c, s3)
                s4 = multiply_add(load(padded, pixel + o4), c, s4)
                s5 = multiply_add(load(padded, pixel + o5), c, s5)
                s6 = multiply_add(load(padded, pixel + o6), c, s6)
        at = (k * len(runs) + r) * lanes
        for part in (s0, s1, s2, s3, s4, s5, s6):
            store(sums, at, load(sums, at) + part)
            at += lanes


@compiled
def _mark_codes(codes: NDArray, count: int, k: int, marks: NDArray) -> int:
    """Set a bit for each code of filter k that is not zero, and return their number."""
    lanes = lanes_of(codes)
    zero, per_word, marked = splat(codes, 0), 64 // lanes, 0
    for word in range(TILE // per_word):
        bits = 0
        for v in range(per_word):
            vector = load(codes, (k * TILE + word * per_word + v) * lanes)
            bits |= differing_lanes(vector, zero) << (v * lanes)
        valid = max(count * lanes - 64 * word, 0)
        if valid < 64:
            bits &= (1 << valid) - 1
        marks[np.uint64(k * (TILE // per_word) + word)] = bits
        marked += bit_count(bits)
    return marked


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
    lanes = lanes_of(codes)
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
    lanes = lanes_of(codes)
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
def _constant_lanes(padded: NDArray, base: int, offsets: NDArray) -> int:
    """Return how many patches in a row, from ``base`` on, hold nothing but one value."""
    level = splat(padded, item(padded, base))
    uneven, r = 1 << lanes_of(padded), 0
    while r < len(offsets) and not uneven & 1:
        uneven |= differing_lanes(load(padded, base + item(offsets, r)), level)
        r += 1
    return lowest_bit(uneven)


@compiled
def _add_constant_patches(
    value: float, count: int, dc_gains: NDArray, per_filter: NDArray, sums: NDArray
) -> float:
    """Account in closed form for ``count`` patches equal to ``value``; return their cost."""
    cost = 0.0
    for k in range(per_filter.shape[1]):
        code, threshold = value * dc_gains[k], per_filter[0, k]
        weight = count * per_filter[1, k]
        cost += 0.5 * weight * min(abs(code), threshold) ** 2
        if abs(code) >= threshold:
            sums[k] += weight * value * code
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
    lanes = lanes_of(padded)
    per_row, row = -(-row_length // lanes), TILE * lanes
    taps, filters = analysis.shape
    codes = aligned_zeros(filters * row, padded)
    patches = aligned_zeros(synthesis.shape[1] * row if scattered.size else 0, padded)
    sums = aligned_zeros((taps + 1) * filters * lanes if correlation.size else 0, padded)
    runs, tap_places = _tap_runs(offsets, lanes)
    patch_sums = aligned_zeros(filters * len(runs) * lanes if correlation.size else 0, padded)
    marks, pixel_of = np.zeros(filters * row // 64, np.int64), np.zeros(row, np.int64)
    scales, weights = np.ones(row, padded.dtype), np.ones(row, padded.dtype)
    bases, pixels, widths = np.zeros((3, TILE), np.int64)
    code_bases, code_offsets = np.arange(TILE) * lanes, np.arange(len(synthesis)) * row

    per_pixel = stored.size + scattered.size + pixel_scales.size + pixel_weights.size
    skip_constant = rule == HARD_THRESHOLD and per_pixel == 0
    dc_gains, constant_sums = np.zeros(filters), np.zeros(filters)
    for r in range(taps):
        for k in range(filters):
            dc_gains[k] += analysis[r, k]
    constant, constant_count = 0.0, 0

    cost = 0.0
    image_row, column = first // per_row, first % per_row * lanes
    last = stop // per_row * row_length + stop % per_row * lanes
    while image_row * row_length + column < last:
        count = 0
        while count < TILE and image_row * row_length + column < last:
            base, pixel = row_starts[image_row] + column, image_row * row_length + column
            width = min(lanes, row_length - column, last - pixel)
            flat = min(_constant_lanes(padded, base, offsets), width) if skip_constant else 0
            column += flat or width
            if column == row_length:
                image_row, column = image_row + 1, 0
            if flat:
                if padded[base] != constant:
                    cost += _add_constant_patches(
                        constant, constant_count, dc_gains, per_filter, constant_sums
                    )
                    constant, constant_count = np.float64(padded[base]), 0
                constant_count += flat
                continue
            bases[count], pixels[count], widths[count] = base, pixel, width
            for lane in range(lanes):
                at = count * lanes + lane
                weights[at], pixel_of[at] = lane < width, base + lane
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
        for k in range(0, filters if correlation.size else 0, GROUP):
            budget = GROUP * count * taps / (SPARSE_COST * len(runs))
            for member in range(k, k + GROUP):
                if budget >= 0:
                    budget -= _mark_codes(codes, count, member, marks)
            if budget < 0:
                _correlate_group(padded, bases, count, offsets, codes, k, sums)
            else:
                for member in range(k, k + GROUP):
                    _correlate_few(padded, pixel_of, runs, codes, member, marks, patch_sums)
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
            member = k % GROUP
            dense = total(load(sums, ((k - member) * (taps + 1) + r * GROUP + member) * lanes))
            sparse_sum = patch_sums[k * len(runs) * lanes + tap_places[r]]
            correlation[k, r] = dense + sparse_sum + constant_sums[k]
    return cost
