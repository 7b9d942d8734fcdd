"""Single rays that an image does not fit: the zingers of an arbitrary trajectory.

There, a small part of the object crosses a row in only a few views, and would pass for one.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.rays import Rays

SIGNIFICANCE = 8.0
ABOVE_NEIGHBOURS = 6.0
UNEXPLAINED = 0.5  # the share of its height over the rays around it that the image must leave


def drop_stray_rays(scan: Rays, misfits: NDArray, scores: NDArray) -> tuple[Rays, Finding] | None:
    """Return the scan without such rays, given its residual as it is and in units of the noise."""
    places = rows, views, cells = np.nonzero(abs(scores) > SIGNIFICANCE)
    down, across = np.delete(np.mgrid[-1:2, -1:2].reshape(2, 9, 1), 4, axis=1)
    around = (
        (rows + down).clip(0, len(scores) - 1),
        views,
        (cells + across).clip(0, scores.shape[2] - 1),
    )
    level = np.median(scan.values[around], axis=0)
    explained = abs(scan.values[places] - misfits[places] - level)
    is_stray = abs(misfits[places]) > ABOVE_NEIGHBOURS * np.median(abs(misfits[around]), axis=0)
    is_stray &= explained < (1 - UNEXPLAINED) * abs(scan.values[places] - level)
    if not is_stray.any():
        return None
    sinogram, weights = scan.values.copy(), scan.weights.copy()
    strays = tuple(one[is_stray] for one in places)
    sinogram[strays], weights[strays] = level[is_stray], 0
    finding = Finding("outliers", f"{is_stray.sum()} outlying rays get no weight")
    return replace(scan, values=sinogram, weights=weights), finding
