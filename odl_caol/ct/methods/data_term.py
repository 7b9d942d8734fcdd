"""The data term of CT."""

import math

import numpy as np
import odl
import scipy.fft
from odl.functionals import Functional

from odl_caol._spaces import Element, FunctionOperator, element_of
from odl_caol.ct.methods.instrument import Part
from odl_caol.ct.methods.noise_filter import NoiseSpectrum
from odl_caol.kernels.arrays import Array, double_sum, fft_of, is_tensor, like
from odl_caol.kernels.runtime import in_blocks
from odl_caol.operators.resampling import interpolation_matrix

LOWEST_FREQUENCY = 0.1  # cycles a view, which the ramp takes a constant for
MOST_KEPT_RAYS = 4e6  # of a term; a larger one has no memory to spare
PADDING, MARGIN = 1.2, 4  # a factor, and the least rows, so that a view's ends share no noise


class DataTerm(Functional):
    """``min_theta ||instrument(theta, A x) - y||_W^2 / 2 + cost(theta)``, in plain sums."""

    def __init__(
        self, operator: odl.Operator, data: Array, weights: Array, instrument: tuple[Part, ...] = ()
    ) -> None:
        super().__init__(operator.domain)
        self.operator, self.data, self.weights, self.instrument = (
            operator,
            data,
            weights,
            instrument,
        )

    def misfit(self, rays: Array) -> Array:
        """Fit the instrument to the data, and return by how much its readings exceed them."""
        for part in self.instrument:
            part.update(rays, self.data)
            rays = part.effect(rays)
        return rays - self.data

    def smeared(self, rays: Array) -> Array:
        """Return the projector's adjoint of some rays."""
        return self.operator.adjoint(element_of(self.operator.range, rays)).data

    def slopes(self, rays: Array) -> Array:
        """Return the gradient by the instrument's readings."""
        return self.weights * self.misfit(rays)

    def _call(self, x: Element) -> float:
        squares = self.weights * self.misfit(self.operator(x).data) ** 2
        return double_sum(squares) / 2 + sum(part.cost() for part in self.instrument)

    def _gradient(self, x: Element) -> Element:
        slopes = self.slopes(self.operator(x).data)
        for part in reversed(self.instrument):
            slopes = part.transpose(slopes)
        return element_of(self.domain, self.smeared(slopes))

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient."""
        return FunctionOperator(self.domain, self._gradient)


class _ReducedTerm(DataTerm):
    """A data term that takes a part of another's residual for noise, and fits only the rest.

    With the other's slopes ``Q r``, its own are ``Q (r - S Q r)``. That is a convex quadratic with
    less curvature for any symmetric S between 0 and the inverse weights.
    """

    def __init__(self, term: DataTerm) -> None:
        super().__init__(term.operator, term.data, term.weights, term.instrument)
        self._term = term

    def _shared(self, slopes: Array) -> Array:
        """Apply S."""
        raise NotImplementedError

    def slopes(self, rays: Array) -> Array:
        return self._term.slopes(rays - self._shared(self._term.slopes(rays)))

    def _call(self, x: Element) -> float:
        rays = self.operator(x).data
        return double_sum((rays - self.data) * self.slopes(rays)) / 2


class DiscountedTerm(_ReducedTerm):
    """A data term without a share of each view's weighted local means, which join some knots."""

    def __init__(self, term: DataTerm, knots: int, share: float) -> None:
        super().__init__(term)
        places = np.linspace(0, knots - 1, self.data.shape[-1])
        self._hats = like(interpolation_matrix(places, knots).toarray(), self.data)
        totals = self.weights @ self._hats
        self._shares = share / (totals + (totals == 0))

    def _shared(self, slopes: Array) -> Array:
        return (self._shares * (slopes @ self._hats)) @ self._hats.T


class FilteredTerm(_ReducedTerm):
    """A data term whose weights are divided by the noise's spectrum on the detector.

    With a ``ramp_end`` in cycles a cell, they are also no more than a ramp that reaches 1 there.
    """

    def __init__(self, term: DataTerm, noise: NoiseSpectrum | None, ramp_end: float = 0.0) -> None:
        super().__init__(term)
        rows, _, cells = self.data.shape
        self._axes = (0, 2) if noise and noise.row_likeness and rows > 1 else (2,)
        sizes = (
            max(round(PADDING * size), size + MARGIN * (axis == 0))
            for axis, size in [(0, rows), (2, cells)]
            if axis in self._axes
        )
        self._lengths = tuple(scipy.fft.next_fast_len(size, real=True) for size in sizes)
        across_rows = scipy.fft.fftfreq(self._lengths[0]) if len(self._axes) > 1 else None
        frequencies = scipy.fft.rfftfreq(self._lengths[-1])
        excess = (ramp_end / frequencies.clip(LOWEST_FREQUENCY / cells)).clip(1)
        excess = np.maximum(excess, noise.excess(frequencies, across_rows)) if noise else excess
        self._shares = like(1 - 1 / np.atleast_2d(excess)[:, None], self.data)
        is_small = math.prod(self.data.shape) < MOST_KEPT_RAYS
        self._kept = self._spreads(slice(None)) if is_small else None

    def _spreads(self, views: slice) -> Array:
        weights = self.weights[:, views]
        return (weights > 0) / (weights + (weights == 0)) ** 0.5

    def _of_views(self, slopes: Array, views: slice) -> Array:
        fft, (rows, _, cells) = fft_of(slopes), slopes.shape
        spreads = self._spreads(views) if self._kept is None else self._kept[:, views]
        spectra = fft.rfftn(spreads * slopes[:, views], s=self._lengths, axes=self._axes)
        smooth = fft.irfftn(spectra * self._shares, s=self._lengths, axes=self._axes)
        return spreads * smooth[:rows, :, :cells]

    def _shared(self, slopes: Array) -> Array:
        if is_tensor(slopes):
            return self._of_views(slopes, slice(None))
        result = np.empty_like(slopes)

        def fill(views: slice) -> None:
            result[:, views] = self._of_views(slopes, views)

        in_blocks(fill, slopes.shape[1], slopes.size)
        return result
