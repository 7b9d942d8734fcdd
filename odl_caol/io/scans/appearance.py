"""What an array of a scan looks like: counts or line integrals, and which axis holds the views."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.preprocess.mistakes import LARGEST_LINE_INTEGRAL
from odl_caol.storage.arrays import StoredArray

SAMPLED = 48  # entries of the axis along which a file is read
MOST_VALUES = 3e8  # that are read for a guess
COARSE = 96  # means along each other axis
FEWEST = 12  # views or cells
CLEARLY = 4  # a ratio between two orders of the axes
STILL_AIR = 0.05  # of the largest variance of a cell
STEADY_SUMS = 0.2  # the most of the change from view to view that a fan gives to their sums


def _air_and_peak(profile: NDArray) -> tuple[float, float, float]:
    """Return the lower and the higher end of a row's ``profile``, and its peak."""
    rim = max(1, len(profile) // 20)
    low, high = sorted([np.median(profile[:rim]), np.median(profile[-rim:])])
    return float(low), float(high), float(np.quantile(profile, 0.98))


def are_counts(rows: NDArray) -> bool:
    """Return whether ``(rows, cells)`` are brightest in air, as counts and transmissions are."""
    profile = rows.mean(axis=0)
    low, high, peak = _air_and_peak(profile)
    if peak <= 0:
        return False
    if peak <= LARGEST_LINE_INTEGRAL:
        # Air is about 0 in line integrals. If they fill the views, they are highest inside.
        rises = peak - high > low - np.quantile(profile, 0.02)
        return bool(low > 0.05 * peak and high > 0.5 * peak and not rises)
    if high > 0.5 * peak:  # also under a beam that fades toward its edges
        return True
    # A collimator darkens the ends, and the profile then leaps to air. An object's rises slowly.
    lit = np.flatnonzero(profile > 0.5 * peak)
    inside = profile[lit[0] : lit[-1] + 1]
    return bool(len(inside) > len(profile) / 2 and _air_and_peak(inside)[0] > 0.85 * peak)


def _binned(values: NDArray, axis: int) -> NDArray:
    length = values.shape[axis]
    step = -(-length // COARSE)
    starts = np.arange(0, length, step)
    sizes = np.diff(starts, append=length).reshape([-1] + [1] * (values.ndim - 1 - axis))
    return np.add.reduceat(values, starts, axis, float) / sizes


def _coarse(array: StoredArray, along: int) -> NDArray:
    """Return a few entries of the ``array`` ``along`` one axis, and means along the others."""
    if array.ndim == 3:
        array = array.take(along, slice(None, None, -(-array.shape[along] // SAMPLED)))
    parts = []
    for block in array.blocks(along):
        values = np.nan_to_num(np.asarray(array.take(along, block)), posinf=0, neginf=0)
        for axis in set(range(array.ndim)) - {along}:
            values = _binned(values, axis)
        parts.append(values)
    return np.concatenate(parts, along)


@dataclass(frozen=True)
class _Change:
    """How values change along an axis that may hold the views.

    ``size`` is their variance along it over their whole variance, and ``of_sums`` the share of
    that which is in the views' sums. Turning an object leaves those nearly as they are.
    """

    size: float
    of_sums: float
    is_gradual: bool  # noise is not
    ends_in_air: bool  # whether one end of the cells stays the same in all views


def _change(values: NDArray, view: int, cell: int) -> _Change:
    """Return the change of ``values`` along the axis ``view``, with sums along ``cell``."""
    values = np.moveaxis(values, (view, cell), (0, -1))
    values = values.reshape(len(values), -1, values.shape[-1])
    if are_counts(values.reshape(-1, values.shape[-1])):
        values = -np.log(values.clip(1e-3 * values.max()))
    # The beam may drift. Air is lowest, and only that level is taken off.
    air = np.quantile(values, 0.05, axis=(1, 2), keepdims=True)
    share = min(
        one.mean(axis=2).var(axis=0).mean() / (one.var(axis=0).mean() or 1)
        for one in (values, values - air)
    )
    variance = values.var(axis=0).mean()
    is_gradual = np.mean(np.diff(values, axis=0) ** 2) < variance
    size = variance / (values.var() or 1)
    of_cells = min((one.var(axis=0).mean(axis=0) for one in (values, values - air)), key=np.min)
    ends_in_air = of_cells[[0, -1]].min() < STILL_AIR * of_cells.max()
    return _Change(float(size), float(share), bool(is_gradual), bool(ends_in_air))


def view_and_cell(array: StoredArray, view: int | None = None) -> tuple[int, int] | None:
    """Return the axes of the views and the cells, if the ``array`` has no views along its first.

    ``view`` is that axis, if the number of angles has told it already.
    """
    long = [axis for axis, length in enumerate(array.shape) if length >= FEWEST]
    pairs = [pair for pair in itertools.permutations(long, 2) if view in (None, pair[0])]
    if view == 0 or not pairs:
        return None
    # The first axis of which a part can be read alone.
    along = int(np.argmin(np.greater_equal(array.chunks, array.shape)))
    if array.size * min(SAMPLED * array.chunks[along] / array.shape[along], 1) > MOST_VALUES:
        return None if view is None else pairs[-1]
    values = _coarse(array, along)
    changes = {pair: _change(values, *pair) for pair in pairs}
    # Along an upright cylinder the sums stay the same too, but so does all else.
    moving = [pair for pair in pairs if changes[pair].is_gradual or view is not None]
    if not moving:
        return None
    best = min(moving, key=lambda pair: changes[pair].of_sums)
    found = changes[best]
    # The sums of an object that fills the views need not be steady, so they tell nothing.
    is_likely = found.ends_in_air and found.of_sums < STEADY_SUMS
    if view is not None or 0 not in long:
        return best if view or is_likely else None
    usual = min((changes[pair] for pair in pairs if pair[0] == 0), key=lambda one: one.of_sums)
    is_still = not usual.is_gradual and CLEARLY * usual.size < found.size
    is_better = is_still or CLEARLY * found.of_sums < usual.of_sums
    return best if best[0] != 0 and is_likely and is_better else None
