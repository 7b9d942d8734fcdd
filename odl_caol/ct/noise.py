"""The Poisson-Gaussian noise model, and noise estimated from a sinogram."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol._checks import finite, positive

COUNT_FLOOR = 0.1
DIFFERENCE_ORDER = 4
MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
LEVELS = 8


def noisy_counts(
    line_integrals: Any, photons: float, electronic_noise: float = 0.0, seed: int | None = 0
) -> NDArray:
    """Return Poisson counts of mean ``photons * exp(-line_integrals)`` plus Gaussian noise."""
    if positive("photons", photons) > 1e15:
        raise ValueError(f"photons must be at most 1e15, got {photons:g}")
    spread = positive("electronic_noise", electronic_noise, or_zero=True)
    means = photons * np.exp(-finite("line_integrals", line_integrals, real=True).astype(float))
    rng = np.random.default_rng(seed)
    return rng.poisson(means) + spread * rng.standard_normal(means.shape)


def poisson_gaussian_weights(counts: Any, electronic_noise: float = 0.0) -> NDArray:
    """Return the inverse variances ``counts^2 / (counts + sigma^2)`` of the log data.

    Examples
    --------
    >>> poisson_gaussian_weights([-3.0, 0.0, 75.0], electronic_noise=5).tolist()
    [0.0, 0.0, 56.25]
    """
    variance = positive("electronic_noise", electronic_noise, or_zero=True) ** 2
    counts = np.maximum(counts, 0.0)
    return counts * (counts / np.where(counts > 0, counts + variance, 1))


def _residuals(sinogram: NDArray, usable: NDArray) -> tuple[NDArray, NDArray]:
    """Return high differences along the detector, scaled to a ray's noise, and where they hold."""
    order = DIFFERENCE_ORDER
    residuals, valid = np.zeros(sinogram.shape), np.zeros(sinogram.shape, bool)
    if sinogram.shape[1] > order:
        inner = np.s_[:, order // 2 : -order // 2]
        residuals[inner] = np.diff(sinogram, order) / math.sqrt(math.comb(2 * order, order))
        valid[inner] = np.lib.stride_tricks.sliding_window_view(usable, order + 1, 1).all(axis=-1)
    return np.abs(residuals) / MEDIAN_OF_ABSOLUTE_NORMAL, valid


def estimate_weights(
    sinogram: NDArray, usable: NDArray, relative: NDArray | None = None
) -> NDArray:
    """Return inverse variances for one slice, in whatever units it has.

    ``relative`` weights only get their scale. Without them the variance is fitted as
    ``exp(a + b p)`` in the ray's value p, which photon noise follows.
    """
    residuals, valid = _residuals(sinogram, usable)
    top = float(np.quantile(np.abs(sinogram[usable]), 0.999)) or 1.0
    floor = 1e-5 * top
    if relative is not None:
        typical = np.median(relative[usable])
        spreads = (residuals * np.sqrt(relative / typical))[valid]
        spread = max(np.median(spreads), floor) if valid.any() else floor
        return usable * relative / typical / spread**2
    level = sinogram.astype(np.float64).clip(0, top) / top
    level[:, 1:-1] = (level[:, :-2] + level[:, 2:] + level[:, 1:-1]) / 3
    bins = np.minimum(level * LEVELS, LEVELS - 1).astype(int)
    groups = [group for group in (valid & (bins == b) for b in range(LEVELS)) if group.sum() >= 20]
    if len(groups) < 3:
        return estimate_weights(sinogram, usable, np.ones(sinogram.shape))
    levels = np.array([np.median(level[group]) for group in groups])
    spreads = np.log([max(np.median(residuals[group]), floor) for group in groups])
    # The median slope, since edges leak into the levels near the outline.
    first, second = np.triu_indices(len(groups), 1)
    slope = np.median((spreads[second] - spreads[first]) / (levels[second] - levels[first]))
    slope = float(np.clip(slope, 0, 6))
    return usable * np.exp(-2 * (np.median(spreads - slope * levels) + slope * level))
