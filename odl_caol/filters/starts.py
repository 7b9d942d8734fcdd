"""Banks to start learning from. With K >= R each is a tight frame."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from odl_caol.checking.values import one_of, whole
from odl_caol.filters.bank import FilterBank


def checked_shape(filter_shape: Sequence[int]) -> tuple[int, ...]:
    """Return a filter shape as a tuple of positive integers."""
    if np.ndim(filter_shape) != 1 or len(filter_shape) == 0:
        raise ValueError(f"filter_shape needs a size an axis, such as (7, 7), got {filter_shape!r}")
    return tuple(whole("each size in filter_shape", size) for size in filter_shape)


def polar_factor(matrix: NDArray, fallback: NDArray | None = None) -> NDArray:
    """Return the nearest matrix with orthonormal rows or columns.

    Where ``matrix`` lacks rank, any completion is as near; the one nearest ``fallback`` is taken,
    so that rounding does not choose.
    """
    left, values, right = np.linalg.svd(matrix)
    rank = len(values) if fallback is None else int(np.sum(values > 1e-13 * values[0]))
    factor = left[:, :rank] @ right[:rank]
    if rank < len(values):
        left, right = left[:, rank:], right[rank:]
        factor = factor + left @ polar_factor(left.conj().T @ fallback @ right.conj().T) @ right
    return factor


def _separable(bases: list[NDArray], num_filters: int | None) -> FilterBank:
    """Return the tensor products of tight 1-D banks, cut or extended to ``num_filters``."""
    shape = tuple(len(basis) for basis in bases)
    rows = reduce(np.kron, bases)
    taps = len(rows)
    count = taps if num_filters is None else whole("num_filters", num_filters)
    if count < taps:
        lowest = np.argsort(np.indices(shape).sum(axis=0).ravel(), kind="stable")[:count]
        rows = rows[lowest] / np.linalg.norm(rows[lowest], axis=1, keepdims=True) / math.sqrt(taps)
    elif count > taps:
        # Repeats would stay equal for ever, so an isometry spreads R - 1 filters over K - 1.
        spread = scipy.fft.dct(np.eye(count - 1), norm="ortho", axis=0)[:, : taps - 1]
        rows = np.concatenate([rows[:1], spread @ rows[1:]]) if taps > 1 else rows.repeat(count, 0)
        rows = rows if taps > 1 else rows / math.sqrt(count)
    return FilterBank(rows.reshape(count, *shape))


def dct_bank(filter_shape: Sequence[int], num_filters: int | None = None) -> FilterBank:
    """Return the orthonormal DCT-II divided by ``sqrt(R)``; with K < R, its lowest frequencies.

    Examples
    --------
    >>> dct_bank((3, 3)).is_tight_frame()
    True
    """
    sizes = checked_shape(filter_shape)
    bases = [scipy.fft.dct(np.eye(n), norm="ortho", axis=0) / math.sqrt(n) for n in sizes]
    return _separable(bases, num_filters)


def _framelet_basis(size: int) -> NDArray:
    order = size - 1
    power = np.polynomial.polynomial.polypow
    masks = [
        math.sqrt(math.comb(order, k)) * np.convolve(power([1, 1], order - k), power([1, -1], k))
        for k in range(size)
    ]
    return polar_factor(np.array(masks)) / math.sqrt(size)


def framelet_bank(filter_shape: Sequence[int], num_filters: int | None = None) -> FilterBank:
    """Return tensor-product B-spline framelets, moved to the nearest point of ``D D^H = I / R``."""
    return _separable([_framelet_basis(n) for n in checked_shape(filter_shape)], num_filters)


def random_bank(
    filter_shape: Sequence[int], num_filters: int | None = None, seed: int | None = 0
) -> FilterBank:
    """Return a constant filter and a random orthogonal completion of it."""
    shape = checked_shape(filter_shape)
    taps = math.prod(shape)
    count = taps if num_filters is None else whole("num_filters", num_filters)
    if taps == 1 or count == 1:
        return dct_bank(shape, count)
    basis = dct_bank(shape).matrix.T
    mixing = polar_factor(np.random.default_rng(seed).standard_normal((count - 1, taps - 1)))
    return FilterBank(np.concatenate([basis[:1], mixing @ basis[1:]]).reshape(count, *shape))


def named_start(
    name: str, filter_shape: Sequence[int], num_filters: int | None, seed: int | None
) -> FilterBank:
    """Return the ``"dct"``, ``"framelet"`` or ``"random"`` start."""
    if one_of("init", name, ("dct", "framelet", "random")) == "random":
        return random_bank(filter_shape, num_filters, seed)
    return (dct_bank if name == "dct" else framelet_bank)(filter_shape, num_filters)


def handcrafted_filters(name: str, filter_shape: Sequence[int]) -> NDArray:
    """Return ``"constant"``, or that filter and ``"differences"`` along each axis.

    The differences are those of the Haar basis: orthogonal, so a tight frame can contain them.
    """
    shape = checked_shape(filter_shape)
    filters = [np.ones(shape)]
    if one_of("fixed", name, ("constant", "differences")) == "differences":
        centre = tuple(slice((size - 1) // 2, (size - 1) // 2 + 2) for size in shape)
        for axis in np.flatnonzero(np.array(shape) > 1):
            filters.append(np.zeros(shape))
            filters[-1][centre] = 1 - 2 * np.indices(filters[-1][centre].shape)[axis]
    return (
        np.array([kernel / np.linalg.norm(kernel) for kernel in filters]) / math.prod(shape) ** 0.5
    )
