"""The corrections of a volume's rows, which are judged with each other's help.

Among many rows, some would otherwise be misjudged by chance.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Panel, Slab
from odl_caol.ct.preprocess.corrections import Corrections, can_have_rings, corrected
from odl_caol.ct.preprocess.spots import remove_spots, without_offsets
from odl_caol.ct.preprocess.steps import SMALLEST_SCATTER, SMALLEST_STRIPE
from odl_caol.ct.preprocess.stripes import stripes_of
from odl_caol.ct.preprocess.weights import check_weights

SAMPLE_ROWS = 8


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
    return [corrected(row.changed(panel=panel), wanted, for_fbp) for row in rows]
