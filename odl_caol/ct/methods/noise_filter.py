"""The noise that neighbouring cells share, which one weight a ray cannot describe.

A detector blurs its noise, and what the model lacks is smooth too. Both raise the spectrum of the
residual along the detector above the 1 that the weights allow for. An image absorbs part of that in
the views it was made from, and adds its own error in views that were left out. For a linear method
with the right prior the two factors cancel, so the residuals' cross spectrum is that of the noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.ct.preprocess.noise import MEDIAN_OF_ABSOLUTE_NORMAL
from odl_caol.kernels.arrays import Array, fft_of, median, to_numpy

BANDS = 24
RELATIVE_WIDTH, LEAST_WIDTH = 0.2, 2.0  # of a band; the second is in cosines
STANDARD_ERRORS = 4.0
DETAIL = 0.2  # cycles a cell, below which the noise competes with an image's detail
LARGEST_SCORE = 3.0  # standard deviations


def _without_peaks(scores: Array) -> Array:
    """Clip a residual, so that the few rays through a wire do not speak for all."""
    sizes = abs(scores[scores != 0])
    spread = float(median(sizes)) / MEDIAN_OF_ABSOLUTE_NORMAL if len(sizes) else 0.0
    limit = LARGEST_SCORE * max(spread, 1.0)
    return scores.clip(-limit, limit)


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """The noise's variance over the weights' own, at frequencies in cycles a cell."""

    frequencies: NDArray
    variances: NDArray
    errors: NDArray  # the standard errors that white noise would leave

    @classmethod
    def between(cls, first: Array, second: Array, used: float, lowest: int) -> "NoiseSpectrum":
        """Return the cross spectrum of two residuals ``(views, cells)``, in units of the noise.

        ``used`` is the share of the rays that have a weight. The ``lowest`` cosines are left out.
        """
        xp, (views, cells) = array_namespace(first), first.shape
        one, other = (
            fft_of(first).rfft(xp.concat([values, xp.flip(values, axis=1)], axis=1))[:, :cells]
            for values in map(_without_peaks, (first, second))
        )
        products = to_numpy(xp.mean((one * xp.conj(other)).real, axis=0)) / (2 * cells * used)
        cosines, lowest = np.arange(cells), min(lowest, cells // 2)
        centres = np.geomspace(lowest, cells - 1, BANDS)[:, None]
        bands = np.exp(-(((cosines - centres) / (LEAST_WIDTH + RELATIVE_WIDTH * centres)) ** 2) / 2)
        bands[:, :lowest] = 0
        bands /= bands.sum(axis=1, keepdims=True)
        errors = np.sqrt(2 * (bands**2).sum(axis=1) / (views * used))
        return cls(centres[:, 0] / (2 * cells), bands @ products, errors)

    @property
    def exceeds_the_weights(self) -> bool:
        """Whether any band has clearly more noise than the weights allow for."""
        return bool((self.variances > 1 + STANDARD_ERRORS * self.errors).any())

    def scaled(self, factor: float) -> "NoiseSpectrum":
        """Return the spectrum of the same further noise, for weights that many times larger."""
        return replace(self, variances=1 + factor * (self.variances - 1))

    def excess(self, frequencies: NDArray) -> NDArray:
        """Return by what the weights are divided at some frequencies. It is never less than 1."""
        return np.interp(frequencies, self.frequencies, self.variances).clip(1)

    @property
    def typical_excess(self) -> float:
        """The factor by which the scan has less information than its weights claim."""
        return float(np.exp(np.log(self.excess(np.linspace(0, DETAIL, 100))).mean()))
