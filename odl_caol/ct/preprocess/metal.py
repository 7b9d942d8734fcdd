"""Metal: small parts that stop nearly all photons.

Their rays are starved or hardened, and at their outline the mean of a cell's light is not that of
its line integrals. No image fits such rays to within their noise, so they would cast streaks.
The rest of the object is solved without them (Kalender, Hebel and Ebersberger 1987,
doi:10.1148/radiology.164.2.3602406).
"""

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Rays, Row
from odl_caol.ct.preprocess.defects import fill_in

DENSE = 4.0  # what a part adds to the line integrals around it
STARVED = 20.0  # a weight, and so about a count
FEWEST_VIEWS = 0.25  # the share of them in which such a part starves rays
AIR = 0.1  # a line integral
DISTRUST = 0.5  # the error of a ray through metal


def _measurable(row: Row) -> NDArray:
    """Return the line integrals, up to that whose count equals the readout's deviation.

    Beyond it they are logarithms of noise, whose peaks would pass for dense parts.
    """
    is_noise = (row.weights > 0) & (row.weights < 1)
    if not is_noise.any():
        return row.values
    return row.values.clip(max=np.median(row.values[is_noise] + np.log(row.weights[is_noise]) / 2))


def _shadow(row: Row) -> NDArray | None:
    """Return the rays through metal, if it starves any."""
    values = _measurable(row)
    is_dark = (values > 1.5 * DENSE) & (row.weights < STARVED)
    if is_dark.any(axis=1).mean() < FEWEST_VIEWS:
        return None
    around = scipy.ndimage.grey_opening(values, (1, row.geometry.cells // 3), mode="nearest")
    excess = values - around
    if (is_dark & (excess > DENSE)).any(axis=1).mean() < FEWEST_VIEWS:
        return None
    in_a_view = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    core = scipy.ndimage.binary_propagation(excess > DENSE / 2, in_a_view, excess > DENSE / 4)
    shadow = scipy.ndimage.maximum_filter1d(core, 3)
    beside = scipy.ndimage.maximum_filter1d(shadow, 7) & ~scipy.ndimage.maximum_filter1d(shadow, 5)
    # A pipe's wall or a bare rod borders on air. It is the object itself, and hides nothing.
    if not beside.any() or np.quantile(values[beside], 0.3) <= AIR:
        return None
    # In a thick object noise alone leaves some rays dark, but not most of a shadow among lit ones.
    lit = np.median(row.weights[beside])
    is_darker = np.median(row.weights[shadow]) < lit * math.exp(-DENSE / 2)
    return shadow if lit > STARVED and is_darker else None


def distrust_metal(row: Row) -> Row:
    """Take most of the weight from a ``row``'s rays through metal."""
    if (shadow := _shadow(row)) is None:
        return row
    share = float(shadow.mean())
    message = (
        f"metal starves the rays behind it, so the {share:.0%} that cross it give only the metal "
        "itself. Its values are too low, and detail beside it is less sure."
    )
    weights = row.weights / (1 + row.weights * shadow * np.float32(DISTRUST**2))
    return replace(row, weights=weights).with_finding("metal", message, share=share)


def without_metal(scan: Rays) -> Rays:
    """Return the ``scan`` with its metal's shadow interpolated from the rays beside it, if any."""
    shadows = {
        index: one for index, row in enumerate(scan.rows()) if (one := _shadow(row)) is not None
    }
    if not shadows:
        return scan
    values = scan.values.copy()
    for index, shadow in shadows.items():
        fill_in(values[index], ~shadow)
    return replace(scan, values=values)
