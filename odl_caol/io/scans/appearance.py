"""What an array of a scan looks like: counts or line integrals, and which axis holds the views."""

import itertools

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.preprocess.mistakes import LARGEST_LINE_INTEGRAL
from odl_caol.storage.arrays import StoredArray

SAMPLED = 48  # entries of the axis along which a file is read
COARSE = 96  # means along each other axis
FEWEST = 12  # views or cells
CLEARLY = 4  # a ratio between two orders of the axes
STEADY_SUMS = 0.05  # the share of the change from view to view that a fan gives to their sums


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


def _coarse(array: StoredArray) -> NDArray:
    """Return a few entries of the axis that is cheapest to read along, and means along the rest."""
    along = int(np.argmin(np.divide(array.chunks, array.shape) == 1))
    if array.ndim == 3:
        array = array.take(along, slice(None, None, -(-array.shape[along] // SAMPLED)))
    parts = []
    for block in array.blocks(along):
        values = np.nan_to_num(np.asarray(array.take(along, block)), posinf=0, neginf=0)
        for axis in set(range(array.ndim)) - {along}:
            values = _binned(values, axis)
        parts.append(values)
    return np.concatenate(parts, along)


def _change(values: NDArray, view: int, cell: int) -> tuple[float, float]:
    """Return how much ``values`` change along the axis ``view``, and the share of their sums in it.

    The sums run along the axis ``cell``. Turning an object leaves them nearly as they are.
    """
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
    return float(values.var(axis=0).mean() / (values.var() or 1)), float(share)


def view_and_cell(array: StoredArray, view: int | None = None) -> tuple[int, int] | None:
    """Return the axes of the views and the cells, if the ``array`` has no views along its first.

    ``view`` is that axis, if the number of angles has told it already.
    """
    long = [axis for axis, length in enumerate(array.shape) if length >= FEWEST]
    pairs = [pair for pair in itertools.permutations(long, 2) if view in (None, pair[0])]
    if view == 0 or not pairs:
        return None
    values = _coarse(array)
    changes = {pair: _change(values, *pair) for pair in pairs}
    most = max(change for change, _ in changes.values())
    # Along an upright cylinder the sums stay the same too, but so does all else.
    moving = {pair: share for pair, (change, share) in changes.items() if change > most / 100}
    if not moving:
        return None
    best = min(moving, key=moving.__getitem__)
    if view is not None or 0 not in long:
        return best
    usual = min(share for pair, (_, share) in changes.items() if pair[0] == 0)
    is_still = all(pair[0] != 0 for pair in moving)
    is_better = moving[best] < STEADY_SUMS and (is_still or CLEARLY * moving[best] < usual)
    return best if best[0] != 0 and is_better else None
