"""Cells of a panel that differ from those above and below them: bad pixels, dust, broken lines.

A row alone cannot tell them from the object's outline, or from a wall along the axis. Those change
little from row to row. What else shows at one cell in all views, such as a thin plate across the
axis, shows at the mirrored cell too, and is left alone.
"""

from dataclasses import replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.findings import listed
from odl_caol.ct.data.rays import Row
from odl_caol.ct.preprocess.steps import SMALLEST_STRIPE, Steps, bound_a_band
from odl_caol.ct.preprocess.stripes import mirrored

MOST_VIEWS, FEWEST_ROWS = 32, 5
TALLEST_SPOT, SHORTEST_LINE = 6, 4  # rows, and cells
LEAN = 0.01  # rows a cell, by which a plate may rise on a panel that is not quite level
LEFT_OVER = 0.1  # of a spot's offset, which the reconstruction may still correct


def _across(values: NDArray, rows: list[Row]) -> NDArray:
    """Return ``(cells, rows)`` the values at the mirrored cells, and 0 where there are none."""
    return np.array([mirrored(*pair) for pair in zip(values.T, rows, strict=False)]).T


def _is_alone(steps: NDArray, rows: list[Row]) -> NDArray:
    """Return the steps that have a mirrored cell, with no like step near it."""
    size = 1, 3 + 2 * round(LEAN * len(steps))
    up, down = (_across(scipy.ndimage.maximum_filter(way * steps, size), rows) for way in (1, -1))
    has_mirror = _across(np.ones_like(steps), rows) > 0
    return has_mirror & (np.where(steps > 0, up, down) < 0.4 * abs(steps))


def _offsets(rows: list[Row], value_range: float) -> NDArray:
    """Return ``(rows, cells)`` the offsets between a step along a column and its way back."""
    step = -(-rows[0].geometry.views // MOST_VIEWS)
    steps = Steps.of(np.stack([row.values[::step] for row in rows], axis=-1), 0.0, value_range)
    errors = np.hypot(steps.errors, 2 * np.median(abs(steps.values)))
    is_measured = np.array([row.weights.any(axis=0) for row in rows]).T
    values = steps.values * (is_measured[:, 1:] & is_measured[:, :-1])
    is_alone = _is_alone(values, rows)
    # What the mirrored cell has of a step is the object's, as at its top.
    values -= _across(values, rows).clip(values.clip(max=0), values.clip(min=0))
    offsets = np.zeros(is_measured.shape)
    for tall in range(1, TALLEST_SPOT + 1):
        (there, back), (first, last) = ((one[:, :-tall], one[:, tall:]) for one in (values, errors))
        size = (there * last**2 - back * first**2) / (first**2 + last**2)
        found = bound_a_band(abs(there) / first, abs(back) / last, tall)
        found &= is_alone[:, :-tall] | is_alone[:, tall:]
        found &= abs(size) > SMALLEST_STRIPE * value_range * tall**0.5
        found &= abs(there + back) < np.minimum(
            0.15 * abs(size) + 2 * np.hypot(first, last), 0.5 * abs(size)
        )
        for cell, row in np.argwhere(found).tolist():
            if values[cell, row] and values[cell, row + tall]:  # a step bounds one spot only
                offsets[cell, row + 1 : row + 1 + tall] += size[cell, row]
                values[cell, [row, row + tall]] = 0
    return offsets.T


def _runs(cells: NDArray) -> list[slice]:
    return [run for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(cells)[0])]


def _followed(offsets: NDArray, bumps: NDArray) -> NDArray:
    """Continue a row's lines for as long as it stands out of its neighbours by about as much."""
    offsets = offsets.copy()
    for run in _runs(offsets):
        if run.stop - run.start >= SHORTEST_LINE:
            level, seed = np.median(offsets[run]), np.zeros(len(offsets), bool)
            seed[run] = True
            alike = seed | (abs(bumps - level) < abs(level) / 2)
            # At the object's outline, a few cells may not show it.
            mask = alike | scipy.ndimage.binary_closing(alike, np.ones(3))
            line = scipy.ndimage.binary_propagation(seed, mask=mask)
            offsets[line & (offsets == 0)] = level
    return offsets


def _smoothing(offsets: NDArray, profile: NDArray) -> NDArray:
    """Return the runs of offsets that are long, or leave the row's own profile smoother."""
    kept = np.zeros_like(offsets)
    for run in _runs(offsets):
        around = slice(max(run.start - 2, 0), run.stop + 2)
        before, after = (abs(np.diff(one[around], 2)).sum() for one in (profile, profile - offsets))
        if run.stop - run.start > TALLEST_SPOT or after < before:
            kept[run] = offsets[run]
    return kept


def without_offsets(row: Row, offsets: NDArray, kind: str, sign: str) -> Row:
    """Subtract offsets that several rows attest, and note by what ``sign`` they were found."""
    if not (offsets.any() and row.weights.any()):
        return row
    numbers = row.setup.cell_numbers(np.flatnonzero(offsets))
    row = replace(row, values=row.values - offsets.astype(np.float32))
    return row.with_free_offsets((LEFT_OVER * offsets) ** 2).with_finding(
        kind,
        f"the cells {listed(numbers)} {sign} by up to {abs(offsets).max():.2g}; these rings are "
        "corrected",
        cells=numbers,
    )


def remove_spots(rows: list[Row], value_range: float) -> list[Row]:
    """Subtract the spots from neighbouring rows that are in order, and about that high."""
    if len(rows) < FEWEST_ROWS or abs(getattr(rows[0].geometry, "tilt", 0)) > LEAN:
        return rows
    offsets, rows = _offsets(rows, value_range), list(rows)
    profiles = np.array([row.values.mean(axis=0) for row in rows])
    for index in np.flatnonzero(offsets.any(axis=1)).tolist():  # never the first or the last
        bumps = profiles[index] - profiles[[index - 1, index + 1]].mean(axis=0)
        own = _smoothing(_followed(offsets[index], bumps), profiles[index])
        rows[index] = without_offsets(rows[index], own, "spots", "differ from the rows beside them")
    return rows
