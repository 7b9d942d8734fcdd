"""The corrections of a volume's rows, which are judged with each other's help.

Among many rows, some would otherwise be misjudged by chance.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Panel, Slab
from odl_caol.ct.preprocess.corrections import Corrections, can_have_rings, corrected
from odl_caol.ct.preprocess.spots import remove_spots, without_offsets
from odl_caol.ct.preprocess.steps import SMALLEST_SCATTER, SMALLEST_STRIPE
from odl_caol.ct.preprocess.stripes import stripes_of
from odl_caol.ct.preprocess.weights import check_weights
from odl_caol.kernels.runtime import thread_map

SAMPLE_ROWS = 8
NEGLIGIBLE_SHIFT = 0.05  # cells


def _without_columns(rows: list[Slab], stripes: NDArray, value_range: float) -> list[Slab]:
    """Subtract from all rows the stripes that nearly all of a sample have."""
    offsets = np.median(stripes, axis=0)
    agree = (abs(stripes - offsets) < abs(offsets) / 2).sum(axis=0)
    offsets *= (agree >= max(3, 0.7 * len(stripes))) & (
        abs(offsets) > SMALLEST_STRIPE * value_range
    )
    return [without_offsets(row, offsets, "columns", "are off in all rows") for row in rows]


def corrected_together(
    rows: list[Slab], value_range: float, wanted: Corrections, for_fbp: bool
) -> list[Slab]:
    """Return `corrected` of neighbouring rows in order, given a typical `Slab.value_range`."""
    measured, scatter = [row for row in rows if row.weights.any()], 0.0
    sample = list(filter(can_have_rings, measured[:: math.ceil(len(rows) / SAMPLE_ROWS)]))
    if sample and wanted.weights:
        doubts = [check_weights(row) is not row for row in sample]
        wanted = replace(wanted, weights=3 * sum(doubts) >= len(doubts))
    if sample and wanted.rings:
        scatters, stripes = zip(*map(stripes_of, sample), strict=True)
        scatter = float(np.quantile(scatters, 0.4, method="lower"))
        rows = remove_spots(_without_columns(rows, np.array(stripes), value_range), value_range)
    panel = Panel(value_range, scatter * (scatter > SMALLEST_SCATTER * value_range))
    return thread_map(lambda row: corrected(row.changed(panel=panel), wanted, for_fbp), rows)


def joined(header: Slab, rows: list[Slab]) -> Slab:
    """Return rows that are `Slab.in_order` as one slab with one centre of rotation.

    That is the middle's, to which each row is shifted. On a rolled panel it is the central ray's,
    and the rows stay as they are.
    """
    sinogram, weights = (
        np.array([getattr(row, name) for row in rows]) for name in ("sinogram", "weights")
    )
    centre = (rows[0].geometry.detector_offset + rows[-1].geometry.detector_offset) / 2
    elevation, sign = (
        (rows[0].elevation + rows[-1].elevation) / 2,
        -1 if header.geometry.detector_reversed else 1,
    )
    if header.roll_deg:
        centre += sign * header.axis_tilt * elevation / header.row_step
    geometry = header.geometry
    if not geometry.is_free:
        geometry = geometry.unreversed().with_angles(rows[0].geometry.angles)
        geometry = replace(geometry, detector_offset=centre)
    variances = np.zeros((len(rows), geometry.cells))
    for index, row in enumerate(rows):
        variances[index] = 0 if row.offset_variances is None else row.offset_variances
        shift = centre - row.geometry.detector_offset
        if abs(shift) > NEGLIGIBLE_SHIFT and not (header.roll_deg or geometry.is_free):
            sinogram[index] = scipy.ndimage.shift(row.sinogram, (0, shift), mode="nearest")
            weights[index] = scipy.ndimage.shift(row.weights, (0, shift), order=0)
            variances[index] = scipy.ndimage.shift(variances[index], shift, order=1)
    usable = np.flatnonzero(weights.any(axis=(1, 2)))
    for index in set(range(len(rows))) - set(usable.tolist()) if len(usable) else ():
        sinogram[index] = sinogram[usable[np.abs(usable - index).argmin()]]  # for FDK and the start
    return header.changed(
        sinogram=sinogram,
        weights=weights,
        geometry=geometry,
        offset_variances=variances if variances.any() else None,
        was_reversed=rows[0].was_reversed,
        axis_tilt=0.0,
        roll_deg=sign * header.roll_deg,
        keystone=sign * header.keystone,
        elevation=elevation,
        beam_hardening=(),
    )
