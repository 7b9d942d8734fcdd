"""The data term of CT."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
import odl
import scipy.fft
from array_api_compat import array_namespace
from odl.functionals import Functional

from odl_caol.ct.methods.noise_filter import NoiseSpectrum
from odl_caol.kernels.arrays import Array, double_sum, fft_of, is_tensor, like
from odl_caol.kernels.runtime import in_blocks
from odl_caol.spaces.elements import Element, FunctionOperator, element_of

LOWEST_FREQUENCY = 0.1  # cycles a view, which the ramp takes a constant for
PADDING, MARGIN = 1.2, 4  # a factor, and the least rows, so that a view's ends share no noise


class DataTerm(Functional):
    """``min_b ||A x + b - y||_W^2 / 2 + sum(b^2 / v) / 2``, in plain sums over the rays.

    All rays of a cell share an offset b, which is zero without ``variances`` v. It is a further
    block of BPEG-M, and is fitted within each gradient, to keep up with the image's momentum.
    """

    def __init__(
        self, operator: odl.Operator, data: Array, weights: Array, variances: Array = None
    ) -> None:
        super().__init__(operator.domain)
        self.operator, self.data, self.weights, self.variances = operator, data, weights, variances
        self.offsets: Array = None

    def misfit(self, rays: Array) -> Array:
        """Fit the ``offsets``, and return by how much the rays with them exceed the data."""
        misfit = rays - self.data
        if self.variances is not None:
            pulls, totals = (self.weights * misfit).sum(1), self.weights.sum(1)
            self.offsets = (-self.variances * pulls / (1 + self.variances * totals))[:, None]
            misfit += self.offsets
        return misfit

    def back_projected(self, rays: Array) -> Array:
        """Return the projector's adjoint of some rays."""
        return self.operator.adjoint(element_of(self.operator.range, rays)).data

    def slopes(self, rays: Array) -> Array:
        """Return the gradient by the rays."""
        return self.weights * self.misfit(rays)

    def _call(self, x: Element) -> float:
        rays = self.operator(x).data
        return double_sum((rays - self.data) * self.slopes(rays)) / 2

    def _gradient(self, x: Element) -> Element:
        return element_of(self.domain, self.back_projected(self.slopes(self.operator(x).data)))

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient."""
        return FunctionOperator(self.domain, self._gradient)


class ViewFilter:
    """Lowers the weight of some frequencies of each view, for arrays like ``rays``.

    The weights are divided by the ``noise``'s spectrum on the detector. With a ``ramp_end`` in
    cycles a cell, they are also no more than a ramp that reaches 1 there.
    """

    def __init__(self, rays: Array, noise: NoiseSpectrum | None, ramp_end: float = 0.0) -> None:
        rows, _, cells = rays.shape
        self._axes = (0, 2) if noise and noise.row_likeness and rows > 1 else (2,)
        sizes = {0: max(round(PADDING * rows), rows + MARGIN), 2: round(PADDING * cells)}
        self._lengths = [scipy.fft.next_fast_len(sizes[axis], real=True) for axis in self._axes]
        across_rows = scipy.fft.fftfreq(self._lengths[0]) if len(self._axes) > 1 else None
        frequencies = scipy.fft.rfftfreq(self._lengths[-1])
        excess = noise.excess(frequencies, across_rows) if noise else np.ones_like(frequencies)
        true = 1 / np.atleast_2d(excess)[:, None]
        gains = np.minimum(true, frequencies.clip(LOWEST_FREQUENCY / cells) / (ramp_end or 1e-30))
        self._gains, self._ramped = like(gains, rays), int(np.sum(frequencies < ramp_end)) or 1
        self._owed, self._rates = (
            like(one[..., : self._ramped], rays) for one in (true - gains, gains / true)
        )

    def _filtered(self, scores: Array, change: Callable[[Array, slice], Array]) -> Array:
        fft, (rows, _, cells) = fft_of(scores), scores.shape

        def of_views(views: slice) -> Array:
            spectra = change(fft.rfftn(scores[:, views], s=self._lengths, axes=self._axes), views)
            return fft.irfftn(spectra, s=self._lengths, axes=self._axes)[:rows, :, :cells]

        if is_tensor(scores):
            return of_views(slice(None))
        result = np.empty_like(scores)

        def fill(views: slice) -> None:
            result[:, views] = of_views(views)

        in_blocks(fill, scores.shape[1], scores.size)
        return result

    def __call__(self, scores: Array) -> Array:
        """Filter a residual that is in units of its noise."""
        return self._filtered(scores, lambda spectra, _: spectra * self._gains)

    def with_multipliers(self, scores: Array, multipliers: Array | None) -> tuple[Array, Array]:
        """Filter it, and add what the ramp withholds by the method of multipliers.

        Return the sum, and the multipliers for the next call. They begin at zero. Once they have
        stopped changing, the sum is what the filter would give without a ramp.
        """
        xp, low = array_namespace(scores), self._ramped
        rates = 0 if multipliers is None else self._rates
        if multipliers is None:
            rows = self._lengths[0] if len(self._axes) > 1 else len(scores)
            shape = rows, scores.shape[1], low
            multipliers = 0j * xp.zeros(shape, dtype=scores.dtype, device=scores.device)

        def change(spectra: Array, views: slice) -> Array:
            own = multipliers[:, views]
            own += rates * (self._owed * spectra[..., :low] - own)
            spectra *= self._gains
            spectra[..., :low] += own
            return spectra

        return self._filtered(scores, change), multipliers


class Decorrelation:
    """The root R of what fitting the cells' offsets does to residuals in units of their noise.

    Sets of views, whose weights have these ``roots``, share the offsets. Each set counts as it was
    last noted: offsets of its own would hide from a step what the other views see.
    """

    def __init__(self, variances: Array, roots: Sequence[Array]) -> None:
        self._roots, self._pulls, self._total = roots, [0.0] * len(roots), 0.0
        self._gains = None
        if variances is not None:
            spreads = 1 + variances * sum((one**2).sum(1) for one in roots)
            self._gains = (-variances / (spreads + spreads**0.5))[:, None]

    def anew(self, noted: Sequence[Array] = ()) -> "Decorrelation":
        """Return a copy that has noted only these residuals of the sets."""
        other = copy.copy(self)
        other._pulls, other._total = [0.0] * len(self._roots), 0.0
        for index, scores in enumerate(noted):
            other._note(index, scores)
        return other

    def _note(self, index: int, scores: Array) -> None:
        if self._gains is not None:
            pull = (self._roots[index] * scores).sum(1, keepdims=True)
            self._total, self._pulls[index] = self._total + pull - self._pulls[index], pull

    def __call__(self, index: int, scores: Array) -> Array:
        """Note the residual of a set, and return it under R."""
        self._note(index, scores)
        if self._gains is None:
            return scores
        return scores + self._roots[index] * (self._gains * self._total)


class FilteredTerm(DataTerm):
    """A data term whose residual s, in units of its noise, counts as ``s R F R s / 2``.

    F is a `ViewFilter`, and R the `Decorrelation`.
    """

    def __init__(self, term: DataTerm, view_filter: ViewFilter) -> None:
        super().__init__(term.operator, term.data, term.weights, term.variances)
        self._filter = view_filter

    def slopes(self, rays: Array) -> Array:
        roots = self.weights**0.5
        decorrelated = Decorrelation(self.variances, [roots])
        return roots * decorrelated(0, self._filter(decorrelated(0, roots * (rays - self.data))))
