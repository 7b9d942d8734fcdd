"""Cells that an image does not fit in most views: stripes that the object's own edges hide.

Two other things leave such a residual. The pixel grid fits no sharp wall around the axis, and a
centre of rotation that is slightly off moves all edges. A cell must be off by more than either.
In a whole turn two cells see the same lines and share the misfit of one, so both may be named.
"""

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.findings import Finding, listed
from odl_caol.ct.data.rays import Rays, Row
from odl_caol.ct.preprocess.corrections import can_have_rings
from odl_caol.ct.preprocess.stripes import mirrored

# On scans without stripes, no cell but a pipe's was seen to pass half of this.
SIGNIFICANCE = 8.0
GRID_MISFIT = 0.3  # of the views' second difference, at most
SHIFT_MARGIN = 5.0  # on the misfit that a wrong centre explains
NEARBY_CELLS, NEARBY_ROWS = 11, 7


def _peaks(scores: NDArray) -> NDArray:
    """Return ``(rows, cells)`` by how many standard errors a cell stands out of those nearby."""
    along, upright = (
        scores - scipy.ndimage.median_filter(scores, size, mode="mirror")
        for size in [(1, NEARBY_CELLS), (NEARBY_ROWS, 1)]
    )
    noise = np.maximum(1.0, np.median(abs(along), axis=1, keepdims=True) / 0.67)
    # Part of a row may be off as a whole, which only the rows beside it show.
    return np.where(abs(upright) > 2 * abs(along), upright, along) / noise


def _shifts(misfits: NDArray, profiles: NDArray) -> NDArray:
    """Return for each row the cells by which a wrong centre has moved it and the rows nearby."""
    slopes = np.gradient(profiles, axis=1)
    ratios = np.divide(misfits, slopes, out=np.zeros_like(slopes), where=slopes != 0)
    shifts = np.quantile(ratios, 0.5, axis=1, weights=abs(slopes) + 1e-30, method="inverted_cdf")
    return scipy.ndimage.median_filter(shifts, NEARBY_ROWS, mode="mirror")


def _strays(row: Row, peaks: NDArray, misfits: NDArray, profile: NDArray, shift: float) -> NDArray:
    """Return the cells of a row whose misfit the mirrored cells do not explain."""

    def across(values: NDArray, cells: int) -> NDArray:
        return mirrored(scipy.ndimage.maximum_filter1d(values, cells), row)

    alike = np.where(peaks > 0, across(peaks, 7), across(-peaks, 7))
    stand_out = (abs(peaks) > SIGNIFICANCE) & (across(abs(peaks), 7) > 0)
    slopes, bends = np.gradient(profile), np.pad(np.diff(profile, 2), 1)
    moved = shift * np.sign(slopes - mirrored(slopes, row)) * across(abs(slopes), 3)
    explained = np.maximum(
        GRID_MISFIT * across(abs(bends), 3), SHIFT_MARGIN * moved * np.sign(misfits)
    )
    return stand_out & (alike < 0.4 * abs(peaks)) & (abs(misfits) > explained)


def free_stray_cells(
    scan: Rays, misfits: NDArray, scores: NDArray
) -> tuple[Rays, dict[int, Finding]] | None:
    """Return the scan with offsets allowed in such cells, and the findings by row.

    Each cell's median residual is given as it is, and in its standard errors.
    """
    # A resampled panel has corners without rays, and the image is unsure beside them.
    labels = scipy.ndimage.label(~scan.weights.any(axis=1))[0]
    corners = np.isin(labels, labels[:: max(len(labels) - 1, 1), :: labels.shape[1] - 1]) & (
        labels > 0
    )
    peaks = _peaks(scores) * ~scipy.ndimage.maximum_filter(corners, NEARBY_ROWS)
    uneven = np.flatnonzero(abs(peaks).max(axis=1) > SIGNIFICANCE).tolist()
    rows = scan.rows() if uneven else []
    if not (suspects := [index for index in uneven if can_have_rings(rows[index])]):
        return None
    profiles = scan.values.mean(axis=1)
    shifts, variances, findings = _shifts(misfits, profiles), np.zeros(peaks.shape), {}
    for index in suspects:
        row = rows[index]
        stray = _strays(row, peaks[index], misfits[index], profiles[index], shifts[index])
        if stray.any():
            # The image has taken up part of each stripe, and the next cell may have a faint one.
            variances[index] = np.convolve(stray * misfits[index] ** 2, [1, 25, 1], mode="same")
            cells = listed(row.setup.cell_numbers(np.flatnonzero(stray)))
            message = f"the cells {cells} do not fit the image; these rings are corrected"
            findings[index] = Finding("stray cells", message)
    if not findings:
        return None
    return scan.with_free_offsets(variances), findings
