"""The compiled sweep of a bank with a second layer, under the log penalty.

As in `tiles`, but a tile is small enough for both layers to stay in the cache. A term's share of
each code's weight goes back through the transpose of the mixing matrix.
"""

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.runtime import compiled
from odl_caol.kernels.simd import VECTOR_BYTES, load, logarithm, multiply_add, splat, store, total
from odl_caol.kernels.tiles import aligned_zeros, combine

TILE = 6


@compiled
def sweep_mixed(
    padded: NDArray,
    row_starts: NDArray,
    row_length: int,
    first: int,
    stop: int,
    offsets: NDArray,
    matrices: tuple[NDArray, NDArray, NDArray, NDArray],
    cost_factors: NDArray,
    scattered: NDArray,
    scattered_start: int,
) -> float:
    """Sweep the vectors ``first`` to ``stop`` of an image, and return their cost.

    The matrices take patches to codes, squared codes to the terms' squared sizes over their
    thresholds, the terms' slopes to the codes' weights, and weighted codes to patches. The cost is
    left out if ``cost_factors`` is empty, and the gradient if ``scattered`` is.
    """
    analysis, mixing, unmixing, synthesis = matrices
    lanes = VECTOR_BYTES // padded.itemsize
    per_row, row = -(-row_length // lanes), TILE * lanes
    codes = aligned_zeros(analysis.shape[1] * row, padded)
    squares = aligned_zeros(analysis.shape[1] * row, padded)
    terms = aligned_zeros(mixing.shape[1] * row, padded)
    patches = aligned_zeros(synthesis.shape[1] * row, padded)
    inside, bases = aligned_zeros(row, padded), np.zeros(TILE, np.int64)
    own_bases, one, cost = np.arange(TILE) * lanes, splat(padded, 1), 0.0
    code_offsets, term_offsets = np.arange(len(mixing)) * row, np.arange(len(unmixing)) * row
    for tile in range(first, stop, TILE):
        count = min(TILE, stop - tile)
        for v in range(count):
            column = (tile + v) % per_row * lanes
            bases[v] = row_starts[(tile + v) // per_row] + column
            for lane in range(lanes):
                inside[v * lanes + lane] = column + lane < row_length
        combine(padded, bases, count, offsets, analysis, False, codes)
        for at in range(0, len(codes), lanes):
            store(squares, at, load(codes, at) * load(codes, at))
        combine(squares, own_bases, count, code_offsets, mixing, False, terms)
        for j in range(len(cost_factors)):
            sums = splat(padded, 0)
            for at in range(0, count * lanes, lanes):
                value = logarithm(one + load(terms, j * row + at))
                sums = multiply_add(value, load(inside, at), sums)
            cost += cost_factors[j] * total(sums)
        if not scattered.size:
            continue
        for j in range(len(unmixing)):
            for at in range(0, row, lanes):
                store(terms, j * row + at, load(inside, at) / (one + load(terms, j * row + at)))
        combine(terms, own_bases, count, term_offsets, unmixing, False, squares)
        for at in range(0, len(codes), lanes):
            store(codes, at, load(codes, at) * load(squares, at))
        combine(codes, own_bases, count, code_offsets, synthesis, False, patches)
        for r in range(len(offsets)):
            for v in range(count):
                at = bases[v] + offsets[r] - scattered_start
                store(scattered, at, load(scattered, at) + load(patches, r * row + v * lanes))
    return cost
