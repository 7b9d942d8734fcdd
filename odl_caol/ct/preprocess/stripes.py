"""Cells whose readings are all too high or too low: stripes in a sinogram, rings in an image.

A stripe bends every view at the same cell. So does an object that is centred on the axis, such as
a pipe, but that bends the views at the mirrored cell too, and is left alone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.findings import listed
from odl_caol.ct.data.rays import Row
from odl_caol.ct.preprocess.steps import SMALLEST_SCATTER, SMALLEST_STRIPE, Steps, bound_a_band
from odl_caol.ct.preprocess.weights import noise_ratio

MOST_VIEWS, STEP_VIEWS = 256, 64
NARROW_STRIPE, WIDE, WIDEST_STRIPE = 3, 4, 24  # cells
OBJECT_LEAK = 0.4  # the share of the object's own bends that may survive a mean over the views
# Factors on variances: that of the object's leak, and that of the offsets once they are corrected.
CAUTION, FINAL_CAUTION, SCATTER_LEFT = 16.0, 0.25, 1 / 12
BESIDE_THE_AXIS = np.linspace(-2, 2, 17)  # cells
SCATTER_EVIDENCE = 25.0  # a logarithm of a likelihood ratio


@dataclass(frozen=True)
class _Bends:
    """What the views' second differences along the detector have in common, and its variance."""

    values: NDArray
    variances: NDArray
    noise: NDArray  # the part of the variance that is the rays' noise


def _common_bends(scan: Row, value_range: float) -> _Bends:
    step = -(-scan.geometry.views // MOST_VIEWS)
    bends = np.sort(np.diff(scan.values[::step], 2).T)
    count = bends.shape[1]
    low, high = bends[:, count // 10], bends[:, -1 - count // 10]
    spread = ((high - low).astype(np.float64) / 2.56) ** 2  # a normal distribution's variance
    weights = scan.weights[::step].mean(axis=0, dtype=np.float64)
    few = np.s_[:: -(-scan.geometry.views // 32)]
    weights /= np.clip(1.5 * noise_ratio(scan.values[few], scan.weights[few]), 1e-12, 1)
    claimed = np.minimum(6 / scipy.ndimage.maximum_filter1d(weights + 1e-30, 3)[1:-1], spread)
    curvature = 8 * value_range / scan.geometry.cells**2  # of a disc that fills the field
    noise = 1.25 * np.maximum(spread, claimed) / count + curvature**2
    leak = OBJECT_LEAK**2 * (spread - 1.5 * claimed).clip(0)
    values = bends[:, count // 4 : count - count // 4].mean(axis=1, dtype=np.float64)
    return _Bends(values, noise + leak, noise)


def mirrored(values: NDArray, scan: Row) -> NDArray:
    """Return the values at the cells across the axis, and 0 where the detector has none."""
    cells = np.arange(len(values))
    return np.interp(cells[-1] + 2 * scan.geometry.detector_offset - cells, cells, values, 0, 0)


def _scatter(bends: _Bends, scan: Row, value_range: float) -> float:
    """Return the standard deviation of offsets that all cells have, or 0 if they have none."""
    spreads = np.append(0, value_range * np.geomspace(SMALLEST_SCATTER / 2, 1, 80))

    def costs(own_variances: NDArray) -> NDArray:
        variances = own_variances + 6 * spreads[:, None] ** 2
        # Student's distribution, so that single stripes and edges do not count.
        return (np.log(variances) / 2 + 3.5 * np.log1p(bends.values**2 / variances / 6)).sum(axis=1)

    spread = float(spreads[costs(bends.variances).argmin()])
    if spread < SMALLEST_SCATTER * value_range:
        return 0.0
    # A round object on the axis bends all views alike too, but the same way from cell to cell.
    smooth = scipy.ndimage.median_filter(bends.values, 7, mode="mirror")
    evidence = costs(bends.variances + smooth**2)
    if evidence[0] - evidence.min() < SCATTER_EVIDENCE:
        return 0.0
    signs = np.sign(scipy.ndimage.gaussian_filter1d(bends.values, 0.7))
    signs *= np.abs(bends.values) > 2 * np.sqrt(bends.variances)
    agreement = signs * mirrored(signs, scan)
    is_object = agreement.sum() > 0.6 * np.abs(agreement).sum() > 4
    return 0.0 if is_object else spread


def _symmetric_part(bends: _Bends, scatter: float, scan: Row) -> NDArray:
    """Return the size of the bends that stand out alike on both sides of the axis."""
    excess = (np.abs(bends.values) - 3 * np.sqrt(bends.noise + 6 * scatter**2)).clip(0)
    # Smoothed, since the two sides are sampled at other places.
    ours = scipy.ndimage.gaussian_filter1d(bends.values, 1.0)
    theirs = mirrored(ours, scan)
    shared, power = (
        scipy.ndimage.gaussian_filter1d(one, 1.5)
        for one in (2 * ours * theirs, ours**2 + theirs**2)
    )
    return scipy.ndimage.maximum_filter1d(excess * (shared > 0.6 * power), 3)


def _most_likely(values: NDArray, variances: NDArray, priors: NDArray) -> NDArray:
    """Return the offsets, of the prior variances, that best explain these second differences."""
    # The covariance of the second differences, as its upper bands.
    bands = np.zeros((3, len(values)))
    bands[0, 2:] = priors[2:-2]
    bands[1, 1:] = -2 * (priors[1:-2] + priors[2:-1])
    bands[2] = priors[:-2] + 4 * priors[1:-1] + priors[2:] + variances
    return priors * np.convolve(scipy.linalg.solveh_banded(bands, values), [1, -2, 1])


def _has_a_twin(steps: NDArray, place: int, axis: float) -> bool:
    """Return whether a step is undone across the axis, where two cells may share it."""
    twin = math.floor(2 * axis - place)
    return bool(steps[max(twin, 0) : max(twin + 2, 0)].sum() / steps[place] < -0.6)


def _wobbles(steps: Steps, first: int, stop: int) -> bool:
    """Return whether a bump changes from view to view beyond the noise, as no stripe does."""
    return bool(
        steps.wobble[max(first - 1, 0) : stop + 2].max()
        > 0.2 * abs(steps.values[[first, stop]]).max()
    )


def _own_centre(views: NDArray) -> NDArray:
    """Return where among the steps the object's centre of mass lies, if that hardly moves."""
    masses = views.clip(0).astype(float)
    centres = masses @ np.arange(views.shape[1]) / (masses.sum(axis=1) + 1e-30) - 0.5
    return np.median(centres) + np.zeros(int(centres.std() < BESIDE_THE_AXIS[-1]))


def _is_object(steps: Steps, first: int, stop: int, scan: Row, own_centre: NDArray) -> bool:
    """Return whether a bump between two steps is a centred wire, or the wall of a pipe."""
    last = len(steps.values) - 1
    axis = scan.geometry.cells / 2 - 1 + scan.geometry.detector_offset
    is_wide = stop - first > NARROW_STRIPE
    # A round object may stand a little beside the axis, and is symmetric about its own centre.
    centres = axis + (BESIDE_THE_AXIS if _wobbles(steps, first, stop) else np.zeros(1))
    centres = np.append(centres, own_centre)
    if is_wide and any(
        all(_has_a_twin(steps.values, end, one) for end in (first, stop)) for one in centres
    ):
        return True
    places = np.arange(last + 1)
    ours = steps.values[first : stop + 1]
    theirs = -np.interp(2 * centres[:, None] - places[first : stop + 1], places, steps.values)
    if (theirs @ ours).max() > 0.7 * ours @ ours:
        return True
    if first - 0.5 < axis < stop + 0.5:
        is_centred = abs(first + stop - 2 * axis) < 1.5 + 0.25 * (stop - first)
        # Among a volume's rows, some cut through an inclusion near the axis.
        return is_centred or (is_wide and scan.panel is not None)
    size = (steps.values[first] - steps.values[stop]) / 2
    # A wall casts a tail toward the axis. In a volume, a hoop can cast any shape.
    tail = (steps.slopes[max(first - 2, 0)] - steps.slopes[min(stop + 2, last)]) / (size or 1)
    low, high = math.floor(2 * axis - stop + 1), math.ceil(2 * axis - first)
    if low < 1 or high > last or (tail < 0.03 and not scan.panel):
        return bool(tail >= 0.03)
    levels = np.append(0, steps.values.cumsum())  # of each cell
    across = levels[low : high + 1] - (levels[low - 1] + levels[high + 1]) / 2
    return bool((across / size).max() > 0.3)


def _single_stripes(scan: Row, scatter: float) -> NDArray:
    """Return the offsets of the cells, or bands of cells, between a step and its way back."""
    views = scan.values[:: -(-scan.geometry.views // STEP_VIEWS)]
    steps, offsets = Steps.of(views, scatter, scan.value_range), np.zeros(scan.geometry.cells)
    rest, errors, smallest = steps.values.copy(), steps.errors, SMALLEST_STRIPE * scan.value_range
    centre = _own_centre(views)
    for width in range(1, WIDEST_STRIPE + 1):
        # In a narrow band each cell may have an offset of its own.
        own = np.arange(width + 1) if width <= NARROW_STRIPE else np.array([0, width])
        for first in np.flatnonzero(
            np.abs(rest[:-width]) > np.maximum(3 * errors[:-width], smallest * width**0.5)
        ).tolist():
            values, variances = rest[first + own], errors[first + own] ** 2
            ends = np.abs(values[[0, -1]]) / np.sqrt(variances[[0, -1]])
            slack = (0.25 if width <= NARROW_STRIPE else 0.15) * np.abs(values).max() + 2 * np.sqrt(
                variances.sum()
            )
            is_significant = bound_a_band(ends[0], ends[1], width)
            closes = abs(values.sum()) < min(slack, 0.5 * np.abs(values).max())
            if (
                is_significant
                and closes
                and not _is_object(steps, first, first + width, scan, centre)
            ):
                levels = np.cumsum(values - values.sum() * variances / variances.sum())[:-1]
                offsets[first + 1 : first + 1 + width] += levels
                rest[first + own] = 0
    return offsets


def stripes_of(scan: Row) -> tuple[float, NDArray]:
    """Return the scatter of all cells' offsets, and the single stripes, as one row shows them."""
    scatter = _scatter(_common_bends(scan, scan.value_range), scan, scan.value_range)
    return scatter, _single_stripes(scan, scatter)


def _scattered(
    scan: Row, bends: _Bends, scatter: float, singles: NDArray, is_final: bool
) -> NDArray:
    """Return the offsets that remain once the single stripes are gone."""
    caution = FINAL_CAUTION if is_final else CAUTION
    variances = bends.noise + caution * (bends.variances - bends.noise)
    variances += _symmetric_part(bends, scatter, scan) ** 2
    return _most_likely(
        bends.values - np.diff(singles, 2), variances, (singles / 2) ** 2 + scatter**2
    )


def remove_stripes(scan: Row, is_final: bool) -> Row:
    """Subtract the cells' offsets as far as the sinogram shows them, and note what may be left.

    Unless that `is_final`, as for FBP, what the object may have caused is left to the
    reconstruction, which can tell the two apart.
    """
    value_range = scan.value_range
    bends = _common_bends(scan, value_range)
    scatter = max(_scatter(bends, scan, value_range), scan.panel.scatter if scan.panel else 0.0)
    singles = _single_stripes(scan, scatter)
    if not scatter and not singles.any():
        return scan
    priors = (singles / 2) ** 2
    offsets = singles + _scattered(scan, bends, scatter, singles, is_final)
    priors += SCATTER_LEFT * scatter**2
    if scatter and scan.geometry.cells >= WIDE * WIDEST_STRIPE:
        # Second differences hardly see the wide stripes that a real detector has as well.
        coarse = replace(scan, values=scan.values - offsets.astype(np.float32)).binned(WIDE)
        bends = _common_bends(coarse, value_range)
        wide = max(_scatter(bends, coarse, value_range), scatter / WIDE**0.5)
        places = (np.arange(scan.geometry.cells) + 0.5) / WIDE - 0.5
        found = _scattered(coarse, bends, wide, np.zeros(coarse.geometry.cells), is_final)
        offsets += np.interp(places, np.arange(len(found)), found)
        priors += wide**2
    cells = scan.setup.cell_numbers(np.flatnonzero(singles))
    parts = [f"the cells' offsets scatter by {scatter:.2g}"] * bool(scatter)
    parts += [f"the cells {listed(cells)} are off by up to {np.abs(singles).max():.2g}"] * bool(
        len(cells)
    )
    scan = replace(scan, values=scan.values - offsets.astype(np.float32))
    # At the object's outline a stripe may have been put one cell off.
    return scan.with_free_offsets(scipy.ndimage.maximum_filter1d(priors, 3)).with_finding(
        "rings",
        f"{', and '.join(parts)}; these rings are {'reduced' if scatter else 'corrected'}",
        cells=cells,
        scatter=scatter,
    )
