"""Whether the weights fit the noise that the data has."""

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.rays import NoiseModel, Row
from odl_caol.ct.preprocess.noise import (
    CORRELATION_GAINS,
    DIFFERENCE_ORDER,
    MEDIAN_OF_ABSOLUTE_NORMAL,
    correlation_gain,
    estimate_weights,
)
from odl_caol.kernels.arrays import median

FAR_OFF = 2.0  # as a ratio of variances; within it, the image hardly changes
LARGEST_GAIN = (
    16.0  # a scintillator's blur hides that much of the noise from the finest differences
)
WIDE = 6  # cells
GROUPS, SMALL_GROUPS, MOST_VIEWS = 6, 24, 64


def noise_ratio(
    sinogram: NDArray, weights: NDArray, order: int = DIFFERENCE_ORDER, count: int = GROUPS
) -> float:
    """Return the noise's variance over the one that the weights claim, by differences of an order.

    What all views share, such as stripes, is left out. Detail of the object can only add to the
    measure, so the rays are grouped by their value, and the quietest group counts.
    """
    bends = np.diff(sinogram, order) / math.sqrt(math.comb(2 * order, order))
    bends -= median(bends)
    inner = np.s_[:, order // 2 : -order // 2]
    usable = scipy.ndimage.minimum_filter1d(weights > 0, 3)[inner]
    sizes = (np.abs(bends) * np.sqrt(weights[inner]))[usable]
    levels = (sinogram[:, :-order] + sinogram[:, order:])[usable]
    if len(sizes) < 10 * count:
        return 1.0
    groups = np.array_split(sizes[np.argsort(levels)], count)
    return float(min(map(median, groups)) / MEDIAN_OF_ABSOLUTE_NORMAL) ** 2


def wide_noise_ratio(
    values: NDArray, weights: NDArray, levels: NDArray, width: int = WIDE
) -> float:
    """Return `noise_ratio` for the means of ``width`` cells, whose noise a blur does not lessen.

    The object's detail is mostly taken out by differences across the cells and the views. It can
    only add, so the quietest third of the rays counts, by their ``levels``.
    """
    stencil = np.repeat([1.0, -2.0, 1.0], width)
    inner = np.s_[:, len(stencil) // 2 : -len(stencil) // 2]
    bends, variances, levels = (
        scipy.ndimage.correlate1d(one.astype(float), taps)[inner]
        for one, taps in [
            (values, stencil),
            (1 / (weights + 1e-30), stencil**2),
            (levels, stencil**0),
        ]
    )
    variances, levels = variances[1:] + variances[:-1], levels[1:] + levels[:-1]
    usable = variances < 1e20
    if usable.sum() < 30 * width:
        return 1.0
    sizes = (abs(np.diff(bends, axis=0)) / np.sqrt(variances))[usable]
    thirds = np.array_split(sizes[np.argsort(levels[usable])], 3)
    return float(min(map(median, thirds)) / MEDIAN_OF_ABSOLUTE_NORMAL) ** 2


def _is_blurred(scan: Row) -> bool:
    """Return whether the noise that fine differences lack is there at lower frequencies."""
    values, weights = scan.values[: 2 * MOST_VIEWS], scan.weights[: 2 * MOST_VIEWS]
    one, two, wide = (wide_noise_ratio(values, weights, values, width) for width in (1, 2, WIDE))
    axes = 2 if scan.panel else 1  # the blur across a panel's rows stays in such means
    return wide > 1 / FAR_OFF ** (2 * axes) and two > 1.2 * one


def refitted(scan: Row) -> Row:
    """Return the scan with the part of its weights that came from the data estimated anew."""
    relative = scan.weights if scan.noise_model == "relative" else None
    weights = estimate_weights(scan.values, scan.weights > 0, relative)
    return replace(scan, weights=weights.astype(np.float32))


def _above_the_readout(weights: NDArray) -> NDArray:
    """Return the weights without the stretches where noise exceeds counts and takes some to zero.

    The logarithms that are left there vary less than their weights say.
    """
    has_lost, has_faint = (
        scipy.ndimage.maximum_filter1d(one, 4 * WIDE + 1)
        for one in (weights == 0, (weights > 0) & (weights < 1))
    )
    return weights * ~(has_lost & has_faint)


def check_weights(scan: Row) -> Row:
    """Take given weights as relative if they are far from the noise."""
    if scan.noise_model != "given":
        return scan
    step, value_range = -(-scan.geometry.views // MOST_VIEWS), scan.value_range
    sinogram, weights = scan.values[::step], _above_the_readout(scan.weights[::step])
    if np.count_nonzero(weights) < 150 * GROUPS:
        return scan
    fine = noise_ratio(sinogram, weights)
    ratio = fine * (gain := correlation_gain(sinogram, weights > 0, LARGEST_GAIN))
    # An object full of detail may leave only a few rays quiet, and those are enough to agree.
    if (
        ratio > 1 / FAR_OFF
        and min(ratio, gain * noise_ratio(sinogram, weights, count=SMALL_GROUPS)) < FAR_OFF
    ):
        return scan
    if ratio < 1 and _is_blurred(scan):
        return scan
    claimed = float(np.median(weights[weights > 0])) ** -0.5
    is_mask = np.ptp(weights[weights > 0]) == 0
    # Noise is as large in one order of differences as in another. An object's detail is not.
    is_noise = (
        fine > 0.1 * noise_ratio(sinogram, weights, 2) and claimed * ratio**0.5 > 1e-4 * value_range
    )
    # Simulations without noise mean their weights as they are, unless those drown the object.
    if not is_noise and claimed < 0.1 * value_range:
        return scan
    if (
        ratio > 1 and claimed * ratio**0.5 < 1e-3 * value_range
    ):  # too little noise to tell from detail
        return scan
    size = f"{ratio**0.5:.3g} times" if is_noise else "far below"
    message = (
        f"the noise is {size} what the weights or photons imply, so they are taken as relative"
    )
    model: NoiseModel = "fitted" if is_mask or not is_noise else "relative"
    return refitted(
        replace(scan, noise_model=model).with_finding("weights", message, variance_ratio=ratio)
    )


def _own_ratio(row: Row) -> float:
    step = -(-row.geometry.views // MOST_VIEWS)
    return noise_ratio(row.values[::step], row.weights[::step])


def shared_ratio(rows: list[Row]) -> float | None:
    """Return the `noise_ratio` of most rows of a panel, if their estimated weights disagree.

    Noise that cells share is measured in air, of which only some rows may have enough.
    """
    ratios = np.array([_own_ratio(row) for row in rows if row.noise_model != "given"])
    return (
        float(np.median(ratios))
        if len(ratios) and ratios.max() > FAR_OFF * ratios.min() > 0
        else None
    )


def with_ratio(row: Row, ratio: float) -> Row:
    """Return a row with its estimated weights scaled to that `noise_ratio`."""
    factor = np.clip(
        ratio / (_own_ratio(row) or ratio), 1 / CORRELATION_GAINS[1], CORRELATION_GAINS[1]
    )
    return replace(row, weights=row.weights * np.float32(factor))
