"""Poisson's likelihood of line integrals whose weights came from their own counts.

The logarithm of a count is biased, and a weight from that count is larger where noise has made the
ray brighter. Both faults go if the logarithm is linearised about the count that the image predicts,
and the weight is taken there. That is Fisher's scoring of the likelihood.
"""

import math
from dataclasses import dataclass

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Rays
from odl_caol.kernels.arrays import Array, like

OF_COUNTS = 0.9  # the slope from which weights are taken for those of counts
# Noise takes a count no further from its prediction, so its weight follows no further.
LARGEST_SCORE, LARGEST_LOG_RATIO = 4.0, 2.5
FAINTEST_SHARE = 2e-3  # of a reading, that photons are taken to have made
FEWEST_COUNTS = 2.0  # a row whose weights are all larger has lost no ray for want of photons
SAMPLED_VIEWS, SAMPLED_ROWS = 32, 8


def with_variance(weights: Array, variance: float) -> Array:
    """Return the weights of rays whose noise has that much more variance."""
    return weights / (1 + variance * weights)


def noise_law(scan: Rays) -> tuple[float, float]:
    """Return how a weight follows its own ray's noise: `Likelihood`'s ``slope`` and ``readout``."""
    rows = slice(None, None, -(-scan.setup.rows // SAMPLED_ROWS))
    middle = max(0, (scan.geometry.views - SAMPLED_VIEWS) // 2)
    sample = rows, slice(middle, middle + SAMPLED_VIEWS)
    with np.errstate(all="ignore"):
        rays = scan.values[sample].astype(float)
        variances = 1 / scan.weights[sample].astype(float)
        # Second differences across the cells and first ones across the views leave mostly noise.
        slopes = np.divide(*(np.diff(np.diff(one, 2), axis=1) for one in (np.log(variances), rays)))
        # The variance 1 / c + readout / c^2 of a cell's count c in two views gives both parts.
        fall, first = np.exp(np.diff(rays, axis=1)), variances[:, :-1]
        second_part = (variances[:, 1:] - fall * first) / (fall**2 - fall)
        readouts = second_part / np.maximum(first - second_part, first / 100) ** 2
    slopes, usable = slopes[np.isfinite(slopes)], np.isfinite(readouts)
    slope = float(np.median(slopes).clip(0, 1)) if slopes.size else 0.0
    if slope < OF_COUNTS or not usable.any():
        return slope, 0.0
    is_dark = usable & (first >= np.quantile(first[usable], 0.75))
    return slope, max(float(np.median(readouts[is_dark])), 0.0)


def _gaussian_excess(means: Array) -> Array:
    """Return by what share the positive readings exceed their mean, which is in deviations."""
    xp, means = array_namespace(means), means.clip(1e-4, 8)
    # Page's (1977) normal distribution function, since the array standard has none.
    kept = 1 / (1 + xp.exp(-means * (1.5976 + 0.0706 * means**2)))
    return xp.exp(-(means**2) / 2) / (math.sqrt(2 * math.pi) * kept * means)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The noise of a scan's rays. Without a ``slope`` it is Gaussian, with the weights as given.

    Attributes
    ----------
    variance
        What the model's error adds to each ray's noise.
    slope, readout
        A ray whose count is c has the weight ``n^2 / (n + readout)``, where n grows as
        ``c^slope``. So ``readout`` is the electronic noise's variance.
    photon_weights
        For each row, the weight of a single count. Rays that counted none have no weight, so the
        others follow Poisson's law without its zero.
    is_cut_at_zero
        Whether it is the readout's noise that took rays to zero or below, so that they have no
        weight. The others then follow a normal law without its negative part.
    """

    variance: float
    slope: float = 0.0
    readout: float = 0.0
    photon_weights: NDArray | None = None
    is_cut_at_zero: bool = False

    @classmethod
    def of(cls, scan: Rays, variance: float) -> "Likelihood":
        """Return that of a scan."""
        slope, readout = noise_law(scan)
        least = np.array([row.min(where=row > 0, initial=np.inf) for row in scan.weights])
        is_starved = (least < FEWEST_COUNTS) & ~scan.weights.all(axis=(1, 2))
        if not is_starved.any():
            return cls(variance, slope, readout)
        if least.min() < readout:  # the noise hides the steps between single counts
            return cls(variance, slope, readout, is_cut_at_zero=True)
        return cls(variance, slope, readout, np.where(is_starved, least, 0)[:, None, None])

    def _within_noise(self, misfit: Array, weights: Array) -> Array:
        """Return as much of the ``misfit`` as noise can explain."""
        xp, reach = array_namespace(misfit), LARGEST_SCORE / (weights**0.5 + 1e-9)
        brighter = darker = reach.clip(0, LARGEST_LOG_RATIO / self.slope)
        if self.is_cut_at_zero:  # the readout alone can wipe out a count, or feign one
            brighter = xp.maximum(brighter, xp.log1p(reach))
            darker = -xp.log((1 - reach).clip(FAINTEST_SHARE))
        return xp.minimum(xp.maximum(misfit, -brighter), darker)

    def linearised(self, misfit: Array, weights: Array) -> tuple[Array, Array]:
        """Return the residual and the weights of least squares that have the same gradient.

        ``misfit`` is the predicted line integrals less the measured ones, which have ``weights``.
        """
        if self.slope < 1e-3:
            return misfit, with_variance(weights, self.variance)
        xp, slope = array_namespace(misfit), self.slope
        usual = self._within_noise(misfit, weights)
        residual = misfit - usual + xp.expm1(slope * usual) / slope
        predicted = (weights + weights**0.5 * (weights + 4 * self.readout) ** 0.5) / 2
        predicted *= xp.exp(-slope * usual)
        predicted *= predicted / (predicted + self.readout + 1e-30)
        if self.is_cut_at_zero:
            residual -= (weights > 0) * _gaussian_excess(predicted**0.5)
        elif self.photon_weights is not None:
            counts = predicted / like(self.photon_weights + 1e-9, misfit)
            residual -= slope * (weights > 0) / xp.expm1(counts.clip(1e-2, 30))
        return residual, with_variance(predicted, self.variance)
