"""One scan on one grid: its data terms, and the smooth maps that steps and priors need."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from array_api_compat import array_namespace

from odl_caol.ct.data.rays import Rays
from odl_caol.ct.methods.bounds import Bounds
from odl_caol.ct.methods.data_term import DataTerm, FilteredTerm, ViewFilter
from odl_caol.ct.methods.likelihood import Likelihood, with_variance
from odl_caol.ct.methods.noise_filter import NoiseSpectrum
from odl_caol.ct.projectors.subsets import Projectors
from odl_caol.ct.projectors.transform import RayTransform, spatial_strength
from odl_caol.kernels.arrays import Array, contiguous, double_sum, like
from odl_caol.kernels.sparse import SparseMap
from odl_caol.kernels.sweeps import smoothed
from odl_caol.operators.resampling import interpolation_matrix, overlap_matrix
from odl_caol.spaces.elements import Element, model_of, weights_of

LEAST_CURVATURE = 2e-3  # of the largest, for projectors that have negative entries
SURVEYED_VIEWS = 48
GOLDEN_SECTION = (math.sqrt(5) - 1) / 2
GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class Problem:
    """``min_{x in bounds} data term + regularizer``, all on the projectors' device.

    The scan's ``likelihood`` gives the data term. With ``is_quick``, a
    single slice finds its smooth maps on a small grid, and a cone beam from some of its views. They
    do not depend on the ``noise`` that cells share, which only lowers the curvature.
    """

    def __init__(
        self,
        scan: Rays,
        likelihood: Likelihood,
        projectors: Projectors,
        is_quick: bool = False,
        noise: NoiseSpectrum | None = None,
    ) -> None:
        self.scan, self.likelihood, self.noise = scan, likelihood, noise
        self.projectors = projectors
        self.grid, self.space = projectors.grid, projectors.space
        self._model = model_of(self.space)
        self._is_surveyed = is_quick and self.grid.is_slice
        self._is_thinned = is_quick and scan.setup.kind == "cone"
        self._is_resampled = scan.geometry.is_free  # then a few entries of the matrix are negative
        # Multiplies a regularizer's weight, since ODL's sums carry the pixel's area.
        self.per_area = 1 / weights_of(self.space)
        self._subsets: dict[int, list[DataTerm]] = {}
        self._kappa: Array = None
        variances = scan.offset_variances
        self.offset_variances: Array = None if variances is None else like(variances, self._model)

    @cached_property
    def bounds(self) -> Bounds:
        """The values that the image may take."""
        return Bounds(self.space, self.scan.image, self.grid)

    @cached_property
    def data(self) -> Array:
        """The line integrals on the device."""
        return like(self.scan.values, self._model)

    @cached_property
    def weights(self) -> Array:
        """Their weights."""
        return self.weights_with(self.likelihood.variance)

    def weights_with(self, variance: float) -> Array:
        """Return the rays' weights on the device, for a model that adds that variance."""
        return with_variance(like(self.scan.weights, self._model), variance)

    def _measured(self, first: int, step: int) -> DataTerm:
        rays = (
            like(one[:, first::step], self._model) for one in (self.scan.values, self.scan.weights)
        )
        return DataTerm(self.projectors.of_views(first, step), *rays)

    def measured_subsets(self, count: int) -> list[DataTerm]:
        """Return the rays with the scan's own weights, so that successive subsets lie far apart."""
        order = np.argsort(np.argsort(np.arange(count) * GOLDEN_SECTION % 1))
        return [self._measured(int(first), count) for first in order]

    def least_squares(self, subset: DataTerm) -> DataTerm:
        """Return the estimate that some views give of the weighted least squares of all."""
        weights = with_variance(subset.weights, self.likelihood.variance)
        weights *= self.scan.geometry.views / weights.shape[1]
        return DataTerm(subset.operator, contiguous(subset.data), weights, self.offset_variances)

    def subsets(self, count: int) -> list[DataTerm]:
        """Return those of `measured_subsets` under the noise filter, as the paper's models take."""
        if count not in self._subsets:
            terms = [self.plain_term]
            if count > 1:
                terms = list(map(self.least_squares, self.measured_subsets(count)))
            if self.noise:
                terms = [FilteredTerm(one, ViewFilter(one.data, self.noise)) for one in terms]
            self._subsets[count] = terms
        return self._subsets[count]

    @cached_property
    def plain_term(self) -> DataTerm:
        """The weighted least squares of all views, without the noise filter."""
        operator = self.projectors.of_views(0, 1)
        return DataTerm(operator, self.data, self.weights, self.offset_variances)

    def residual(self, x: Element) -> Array:
        """Return what an image, with the cells' offsets that go with it, leaves of the data."""
        term = self.plain_term
        return -term.misfit(term.operator(x).data) * (term.weights > 0)

    def linearised(self, subsets: Sequence[DataTerm], x: Element) -> tuple[list, list]:
        """Return the residuals of `measured_subsets` over their noise, and their weights' roots."""
        scores, roots = [], []
        for one in subsets:
            misfit = one.operator(x).data - one.data
            residual, weights = self.likelihood.linearised(misfit, one.weights)
            roots.append(weights**0.5)
            scores.append(roots[-1] * residual)
        return scores, roots

    def cost(self, x: Element) -> float:
        """Return the data term: the integral of its slopes, from the data to the image's rays."""
        whole = self._measured(0, 1)
        misfit, total = whole.operator(x).data - whole.data, 0.0
        for share in GAUSS_NODES:
            residual, weights = self.likelihood.linearised(share * misfit, whole.weights)
            term = DataTerm(whole.operator, 0.0, weights, self.offset_variances)
            term = FilteredTerm(term, ViewFilter(misfit, self.noise)) if self.noise else term
            total += double_sum(misfit * term.slopes(residual)) / len(GAUSS_NODES)
        return total

    @cached_property
    def curvature(self) -> Array:
        """The diagonal majorizer of the data term, which the cells' offsets only lower."""
        term = self.plain_term
        return self._widened(
            term.back_projected(term.weights * term.operator(self.space.one()).data)
        )

    def _widened(self, values: Array) -> Array:
        """Return a majorizer that allows for negative entries, which cancel where the rays end."""
        values = values.clip(0)
        if not self._is_resampled:
            return values
        for axis in range(3):
            beside = smoothed(values, np.array([0.5, 0, 0.5]), axis)
            values = array_namespace(values).maximum(values, beside)
        return values.clip(LEAST_CURVATURE * values.max() + 1e-30)

    @cached_property
    def _survey(self) -> DataTerm:
        """The weights, and the projector that the smooth maps are found with."""
        if self._is_thinned:
            step = max(1, self.scan.geometry.views // SURVEYED_VIEWS)
            return self.least_squares(self._measured(0, step))
        if not self._is_surveyed:
            return self.plain_term
        survey, cells = self.projectors.survey, self.scan.geometry.cells
        factor = cells / survey.geometry.cells  # a wider cell has the weight of all those in it
        shares = overlap_matrix(factor * np.arange(survey.geometry.cells + 1), np.arange(cells + 1))
        weights = SparseMap(factor * shares, self._model)(self.weights)
        return DataTerm(survey.of_views(0, 1), None, weights)

    def _enlarged(self, values: Array) -> Array:
        if self._is_surveyed:
            zoom = self.grid.pixel_size / self.projectors.survey.grid.pixel_size
            for axis in (1, 0):
                size, few = self.space.shape[axis], values.shape[axis]
                places = zoom * (np.arange(size) - (size - 1) / 2) + (few - 1) / 2
                values = SparseMap(interpolation_matrix(places, few), values)(values, axis)
        return values

    def kappa(self) -> Array:
        """Return EP's spatial factor. A volume has no memory to keep it in."""
        if (kappa := self._kappa) is None:
            term, xp = self._survey, array_namespace(self._model)
            above, below = (
                term.back_projected(one) for one in (term.weights, xp.ones_like(term.weights))
            )
            means = (above * (below > 0) / (below + (below == 0))).clip(0)
            share = math.prod(term.weights.shape) / self.scan.weights.size
            kappa = self._enlarged(xp.sqrt(share * xp.minimum(means, term.weights.max())))
            self._kappa = kappa if self.grid.is_slice else None
        return kappa

    def psi(self) -> Array:
        """Return the paper's spatial factor. Only the native projector can square its entries."""
        if self._is_surveyed or not self.grid.is_slice:
            return self.kappa()
        operator = RayTransform(self.grid.space(), self.scan.geometry.to_odl(), "native")
        return spatial_strength(
            operator, with_variance(self.scan.weights[0], self.likelihood.variance)
        )

    def spectrum(self) -> Array:
        """Return the weights of the rays through each pixel, summed over the views by a 4-norm.

        Over the views' span and a frequency, that is the data term's curvature. The norm allows for
        the stiffest direction, which limits a step.
        """
        term = self._survey
        top = term.weights.max() + (term.weights.max() == 0)
        rays = (term.weights / top) ** 4
        peak = top * term.back_projected(rays).clip(0) ** 0.25
        rays[...] = term.weights > 0 if self._is_resampled else 1
        values = self._enlarged(peak * term.back_projected(rays).clip(0) ** 0.75)
        return self._widened(values).clip(LEAST_CURVATURE * values.max() + 1e-30)
