"""The corrections of a volume's rows, which are judged with each other's help.

Among many rows, some would otherwise be misjudged by chance.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Panel, Rays, Row
from odl_caol.ct.data.setup import Setup
from odl_caol.ct.preprocess.corrections import Corrections, can_have_rings
from odl_caol.ct.preprocess.outliers import drop_empty_views
from odl_caol.ct.preprocess.spots import remove_spots, without_offsets
from odl_caol.ct.preprocess.steps import SMALLEST_SCATTER, SMALLEST_STRIPE
from odl_caol.ct.preprocess.stripes import stripes_of
from odl_caol.ct.preprocess.weights import check_weights
from odl_caol.kernels.runtime import thread_map

SAMPLE_ROWS = 8
NEGLIGIBLE_SHIFT = 0.05  # cells
Correct = Callable[[Row, Corrections], Row]


def _without_columns(rows: list[Row], stripes: NDArray, value_range: float) -> list[Row]:
    """Subtract from all rows the stripes that nearly all of a sample have."""
    offsets = np.median(stripes, axis=0)
    agree = (abs(stripes - offsets) < abs(offsets) / 2).sum(axis=0)
    offsets *= (agree >= max(3, 0.7 * len(stripes))) & (
        abs(offsets) > SMALLEST_STRIPE * value_range
    )
    return [without_offsets(row, offsets, "columns", "are off in all rows") for row in rows]


def corrected_together(
    rows: list[Row], value_range: float, wanted: Corrections, correct: Correct
) -> list[Row]:
    """Return neighbouring ``rows`` after ``correct``, given a typical row's ``value_range``."""
    measured, scatter = [row for row in rows if row.weights.any()], 0.0
    sample = list(filter(can_have_rings, measured[:: math.ceil(len(rows) / SAMPLE_ROWS)]))
    if sample and wanted.weights:
        doubts = [check_weights(row) is not row for row in sample]
        wanted = replace(wanted, weights=3 * sum(doubts) >= len(doubts))
    if sample and wanted.rings:
        scatters, stripes = zip(*map(stripes_of, sample), strict=True)
        scatter = float(np.quantile(scatters, 0.4, method="lower"))
        rows = remove_spots(_without_columns(rows, np.array(stripes), value_range), value_range)
    fullest = max(sample or rows, key=lambda row: float(row.values.mean()))
    has_empty_views = bool(sample) and drop_empty_views(fullest) is not fullest
    panel = Panel(
        value_range, scatter * (scatter > SMALLEST_SCATTER * value_range), has_empty_views
    )
    return thread_map(lambda row: correct(replace(row, panel=panel), wanted), rows)


def joined(setup: Setup, rows: list[Row]) -> Rays:
    """Return the ``rows`` of a ``setup``, which are in order, with one centre of rotation.

    That is the middle's, to which each row is shifted. On a rolled panel it is the central ray's,
    and the rows stay as they are.
    """
    values = np.array([row.values for row in rows])
    weights = np.array([row.weights for row in rows])
    variances = np.zeros((len(rows), setup.geometry.cells))
    shifts = np.zeros(len(rows))
    elevation = (rows[0].setup.window.elevation + rows[-1].setup.window.elevation) / 2
    setup = setup.unreversed().with_window(elevation=elevation)
    if not setup.geometry.is_free:
        offsets = np.array([row.geometry.detector_offset for row in rows])
        centre = float(offsets[0] + offsets[-1]) / 2
        if setup.pose.roll_deg:
            centre += setup.pose.axis_tilt * elevation / setup.row_step
        else:
            shifts = centre - offsets
        geometry = setup.geometry.with_angles(rows[0].geometry.angles)
        setup = replace(setup, geometry=geometry.with_offset(centre))
    for index, (row, shift) in enumerate(zip(rows, shifts, strict=True)):
        variances[index] = 0 if row.offset_variances is None else row.offset_variances
        if abs(shift) > NEGLIGIBLE_SHIFT:
            values[index] = scipy.ndimage.shift(row.values, (0, shift), mode="nearest")
            weights[index] = scipy.ndimage.shift(row.weights, (0, shift), order=0)
            variances[index] = scipy.ndimage.shift(variances[index], shift, order=1)
    usable = np.flatnonzero(weights.any(axis=(1, 2)))
    for index in set(range(len(rows))) - set(usable.tolist()) if len(usable) else ():
        values[index] = values[usable[np.abs(usable - index).argmin()]]  # for FDK and the start
    known = variances if variances.any() else None
    return Rays(values, weights, setup.with_pose(axis_tilt=0.0), known, rows[0].noise_model)
