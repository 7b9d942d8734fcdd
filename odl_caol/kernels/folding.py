"""A bank's matrices as the compiled sweeps take them: in groups, and sparse for `mixed_tiles`.

Folding a patch replaces each pair of mirrored taps by their sum and their difference, axis after
axis. A filter that is even or odd along every axis then needs only a few of the folded taps.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.tiles import GROUP

PAIR_COST = 4  # of a sum and a difference, in multiply-adds
# For each group of outputs, where its entries begin; each entry's input; and its GROUP factors.
Packed = tuple[NDArray, NDArray, NDArray]


def in_groups(matrix: NDArray, dtype: np.dtype) -> NDArray:
    """Return a map of (inputs, outputs) with zeros up to a whole number of groups of outputs."""
    grouped = np.zeros((len(matrix), -(-matrix.shape[1] // GROUP) * GROUP), dtype)
    grouped[:, : matrix.shape[1]] = matrix
    return grouped


def packed(matrix: NDArray, dtype: np.dtype) -> Packed:
    """Return a map of (inputs, outputs) without the inputs that a group of outputs ignores."""
    blocks = in_groups(matrix, dtype).reshape(len(matrix), -1, GROUP).swapaxes(0, 1)
    groups, inputs = np.nonzero(blocks.any(axis=2))
    starts = np.searchsorted(groups, range(len(blocks) + 1))
    return starts, inputs.copy(), blocks[groups, inputs].ravel()


@cache
def _mirror_pairs(filter_shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """Return the pairs of taps in the order of their folding, and the matrix that undoes it."""
    taps = np.arange(math.prod(filter_shape)).reshape(filter_shape)
    pairs, undo = [np.zeros((0, 2), int)], np.eye(taps.size)
    for axis, size in enumerate(filter_shape):
        low, high = (
            one.take(range(size // 2), axis).ravel() for one in (taps, np.flip(taps, axis))
        )
        pairs.append(np.column_stack([low, high]))
        undo[low], undo[high] = (undo[low] + undo[high]) / 2, (undo[low] - undo[high]) / 2
    return np.concatenate(pairs), undo


def folded(kernels: NDArray, dtype: np.dtype) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return (filters, folded taps), the pairs to fold, and the filters' and the taps' order.

    In that order, neighbours have their zeros in common. Nothing is folded where it gains nothing.
    """
    plain, (pairs, undo) = kernels.reshape(len(kernels), -1), _mirror_pairs(kernels.shape[1:])
    matrix = plain @ undo
    used = abs(matrix) > np.finfo(dtype).eps / 8 * abs(matrix).max(axis=1, keepdims=True)
    if 2 * used.sum() + PAIR_COST * len(pairs) > plain.size:
        return plain, pairs[:0], np.arange(len(plain)), np.arange(plain.shape[1])
    filters = np.lexsort(used.T)
    taps = np.lexsort(used[filters])
    return (matrix * used)[np.ix_(filters, taps)], np.argsort(taps)[pairs], filters, taps
