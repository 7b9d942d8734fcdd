"""Metal: small parts that stop nearly all photons.

Their rays are starved or hardened, and at their outline the mean of a cell's light is not that of
its line integrals. No image fits such rays to within their noise, so they would cast streaks.
"""

from dataclasses import replace

import numpy as np
import scipy.ndimage

from odl_caol.ct.data.rays import Row

DENSE = 4.0  # what a part adds to the line integrals around it
STARVED = 20.0  # a weight, and so about a count
FEWEST_VIEWS = 0.25  # the share of them in which such a part starves rays
DISTRUST = 0.3  # a ray's error, over what the part adds to it


def distrust_metal(scan: Row) -> Row:
    """Take most of the weight from the rays through metal. The metal stays in the image."""
    if not ((scan.values > DENSE) & (scan.weights < STARVED)).any():
        return scan
    around = scipy.ndimage.grey_opening(scan.values, (1, scan.geometry.cells // 3), mode="nearest")
    excess = scan.values - around
    is_starved = (excess > DENSE) & (scan.weights < STARVED) & (scan.values > 1.5 * DENSE)
    if is_starved.any(axis=1).mean() < FEWEST_VIEWS:
        return scan
    in_a_view = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    shadow = scipy.ndimage.binary_propagation(excess > DENSE / 2, in_a_view, excess > DENSE / 4)
    errors = DISTRUST * scipy.ndimage.maximum_filter1d(excess * shadow, 5)
    weights = scan.weights / (1 + scan.weights * errors**2)
    share = float(np.mean(errors > 0))
    message = (
        f"metal starves the rays behind it, so the {share:.0%} that cross it are trusted less. Its "
        "own values are too low, and FBP keeps its streaks."
    )
    return replace(scan, weights=weights).with_finding("metal", message, share=share)
