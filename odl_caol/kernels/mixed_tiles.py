"""The compiled sweep of a bank with a second layer, under the log penalty.

As in `tiles`, but a tile is small enough for both layers to stay in the cache. A term's share of
each code's weight goes back through the transpose of the mixing matrix.
"""

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.folding import Packed
from odl_caol.kernels.runtime import compiled, inlined
from odl_caol.kernels.simd import (
    VECTOR_BYTES,
    if_less,
    item,
    lanes_of,
    load,
    logarithm,
    multiply_add,
    splat,
    store,
    total,
)
from odl_caol.kernels.tiles import GROUP, aligned_zeros

# Vectors in a tile. With five outputs each, they fill the registers of AVX2 or of AVX-512.
TILE = VECTOR_BYTES // 16


@inlined
def _add_product(vectors: tuple, factor: object, sums: tuple) -> tuple:
    return (
        multiply_add(vectors[0], factor, sums[0]),
        multiply_add(vectors[1], factor, sums[1]),
        multiply_add(vectors[2], factor, sums[2]),
        multiply_add(vectors[3], factor, sums[3]),
    )


@inlined
def _store_tile(out: NDArray, index: int, vectors: tuple) -> None:
    lanes = lanes_of(out)
    store(out, index * TILE * lanes, vectors[0])
    store(out, (index * TILE + 1) * lanes, vectors[1])
    if TILE > 2:  # otherwise the compiler drops the last two, as nothing uses them
        store(out, (index * TILE + 2) * lanes, vectors[2])
        store(out, (index * TILE + 3) * lanes, vectors[3])


@inlined
def _product(source: NDArray, matrix: Packed, out: NDArray) -> None:
    """Set ``out[i] = sum_j matrix[j, i] * source[j]`` where each of i and j is a tile."""
    lanes = lanes_of(source)
    zero, (starts, inputs, factors) = splat(source, 0), matrix
    for group in range(len(starts) - 1):
        s0 = s1 = s2 = s3 = s4 = (zero, zero, zero, zero)
        for entry in range(item(starts, group), item(starts, group + 1)):
            at, term = item(inputs, entry) * TILE * lanes, entry * GROUP
            vectors = (
                load(source, at),
                load(source, at + lanes),
                load(source, at + 2 * lanes),
                load(source, at + 3 * lanes),
            )
            s0 = _add_product(vectors, splat(source, item(factors, term)), s0)
            s1 = _add_product(vectors, splat(source, item(factors, term + 1)), s1)
            s2 = _add_product(vectors, splat(source, item(factors, term + 2)), s2)
            s3 = _add_product(vectors, splat(source, item(factors, term + 3)), s3)
            s4 = _add_product(vectors, splat(source, item(factors, term + 4)), s4)
        i = group * GROUP
        _store_tile(out, i, s0)
        _store_tile(out, i + 1, s1)
        _store_tile(out, i + 2, s2)
        _store_tile(out, i + 3, s3)
        _store_tile(out, i + 4, s4)


@inlined
def _fold(patches: NDArray, pairs: NDArray) -> None:
    """Replace pairs of taps by their sum and difference. That map is its own transpose."""
    lanes = lanes_of(patches)
    for pair in range(len(pairs)):
        low, high = item(pairs, 2 * pair) * TILE * lanes, item(pairs, 2 * pair + 1) * TILE * lanes
        for at in range(0, TILE * lanes, lanes):
            a, b = load(patches, low + at), load(patches, high + at)
            store(patches, low + at, a + b)
            store(patches, high + at, a - b)


@inlined
def _tiles_for(matrix: Packed, like: NDArray) -> NDArray:
    return aligned_zeros((len(matrix[0]) - 1) * GROUP * TILE * lanes_of(like), like)


@compiled
def sweep_mixed(
    padded: NDArray,
    row_starts: NDArray,
    row_length: int,
    first: int,
    stop: int,
    offsets: NDArray,
    order: NDArray,
    pairs: NDArray,
    matrices: tuple[Packed, Packed, Packed, Packed],
    cost_factors: NDArray,
    scattered: NDArray,
    scattered_start: int,
) -> float:
    """Sweep the vectors ``first`` to ``stop`` of an image, and return their cost.

    The matrices take folded patches to codes, squared codes to the terms' squared sizes over their
    thresholds, the terms' slopes to the codes' weights, and weighted codes to patches. The cost is
    left out if ``cost_factors`` is empty, and the gradient if ``scattered`` is. ``order`` sorts the
    offsets by their place within a vector.
    """
    analysis, mixing, unmixing, synthesis = matrices
    lanes = lanes_of(padded)
    per_row, row = -(-row_length // lanes), TILE * lanes
    codes, squares = _tiles_for(analysis, padded), _tiles_for(analysis, padded)
    terms, patches = _tiles_for(mixing, padded), _tiles_for(synthesis, padded)
    inside, bases = aligned_zeros(row, padded), np.zeros(TILE, np.int64)
    one, cost = splat(padded, 1), 0.0
    ramp = load(np.arange(lanes).astype(padded.dtype), 0)
    image_row, column = first // per_row, first % per_row * lanes
    for tile in range(first, stop, TILE):
        count = min(TILE, stop - tile)
        for v in range(count):
            bases[v] = row_starts[image_row] + column
            store(
                inside, v * lanes, if_less(ramp, splat(padded, row_length - column), one, one - one)
            )
            column += lanes
            if column >= row_length:
                image_row, column = image_row + 1, 0
        # Copied once, the patches are aligned for all groups of filters.
        for r in range(len(offsets)):
            for v in range(TILE):
                store(patches, r * row + v * lanes, load(padded, item(bases, v) + item(offsets, r)))
        _fold(patches, pairs)
        _product(patches, analysis, codes)
        for at in range(0, len(codes), lanes):
            store(squares, at, load(codes, at) * load(codes, at))
        _product(squares, mixing, terms)
        for j in range(len(cost_factors)):
            sums = splat(padded, 0)
            for at in range(0, count * lanes, lanes):
                value = logarithm(one + load(terms, j * row + at))
                sums = multiply_add(value, load(inside, at), sums)
            cost += cost_factors[j] * total(sums)
        if not scattered.size:
            continue
        for j in range(len(terms) // row):
            for at in range(0, row, lanes):
                store(terms, j * row + at, load(inside, at) / (one + load(terms, j * row + at)))
        _product(terms, unmixing, squares)
        for at in range(0, len(codes), lanes):
            store(codes, at, load(codes, at) * load(squares, at))
        _product(codes, synthesis, patches)
        _fold(patches, pairs)
        # In this order, no load has to wait for a store that it partly overlaps.
        for index in range(len(offsets)):
            r = item(order, index)
            for v in range(count):
                at = item(bases, v) + item(offsets, r) - scattered_start
                store(scattered, at, load(scattered, at) + load(patches, r * row + v * lanes))
    return cost
