"""One scan on one grid: its data terms, and the smooth maps that steps and priors need."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from array_api_compat import array_namespace

from odl_caol._spaces import Element, element_of, model_of, weights_of
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.methods import dense_views, long_steps
from odl_caol.ct.methods.bounds import Bounds
from odl_caol.ct.methods.data_term import DataTerm, DiscountedTerm, FilteredTerm
from odl_caol.ct.methods.instrument import Part, instrument_of
from odl_caol.ct.methods.noise_filter import NoiseSpectrum
from odl_caol.ct.methods.steady_weights import noise_slope, steady_weights
from odl_caol.ct.projectors.subsets import Projectors
from odl_caol.ct.projectors.transform import RayTransform, spatial_strength
from odl_caol.kernels.arrays import Array, contiguous, double_sum, like, to_numpy
from odl_caol.kernels.runtime import in_blocks
from odl_caol.kernels.sparse import SparseMap
from odl_caol.kernels.sweeps import smoothed
from odl_caol.operators.resampling import interpolation_matrix, overlap_matrix

LEAST_CURVATURE = 2e-3  # of the largest, for projectors that have negative entries
SURVEYED_VIEWS = 48
GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


def with_variance(weights: Array, variance: float) -> Array:
    """Return the weights of rays whose noise has that much more variance."""
    return weights / (1 + variance * weights)


class Problem:
    """``min_{x in bounds} DataTerm(x) + regularizer(x)``, all on the projectors' device.

    The scan is `Slab.stacked`, and its model adds ``variance`` to each ray's noise. With
    ``is_quick``, a single slice finds its smooth maps on a small grid. The smooth maps do not
    depend on the ``noise`` that cells share, which only lowers the curvature. A scan that
    ``is_dense`` has `steady_weights`; if it is a cone beam, it finds those maps from some of its
    views, and holds its rays only in subsets.
    """

    def __init__(
        self,
        scan: Slab,
        variance: float,
        projectors: Projectors,
        is_quick: bool = False,
        noise: NoiseSpectrum | None = None,
        is_dense: bool = False,
    ) -> None:
        self.scan, self.variance, self.projectors = scan, variance, projectors
        self.grid, self.space, self._model = (
            projectors.grid,
            projectors.space,
            model_of(projectors.space),
        )
        self._is_surveyed = is_quick and self.grid.is_slice
        self._is_dense, self._is_lean = is_dense, is_dense and scan.geometry.is_cone
        # Multiplies a regularizer's weight, since ODL's sums carry the pixel's area.
        self.per_area = 1 / weights_of(self.space)
        self._subsets: dict[int, list[DataTerm]] = {}
        self._kappa: Array = None
        self._noise = noise

    @cached_property
    def bounds(self) -> Bounds:
        """The values that the image may take."""
        return Bounds(self.space, self.scan, self.grid)

    @cached_property
    def data(self) -> Array:
        """The line integrals on the device."""
        return like(self.scan.sinogram, self._model)

    @cached_property
    def weights(self) -> Array:
        """Their weights."""
        return self.weights_with(self.variance)

    @property
    def instrument(self) -> tuple[Part, ...]:
        """Its parts, as the last views that were used have left them."""
        return self._subsets[max(self._subsets) if self._is_lean else 1][0].instrument

    def weights_with(self, variance: float) -> Array:
        """Return the rays' weights on the device, for a model that adds that variance."""
        return with_variance(like(self.scan.weights, self._model), variance)

    @cached_property
    def _noise_slope(self) -> float:
        return noise_slope(self.scan)

    def _steady_weights(self, first: int, step: int) -> Array:
        views = np.arange(first, self.scan.geometry.views, step)
        weights = np.empty(self.scan.weights[:, first::step].shape, self.scan.weights.dtype)

        def fill(some: slice) -> None:
            steady = steady_weights(self.scan, views[some], slope)
            weights[:, some] = with_variance(steady, self.variance)

        slope = self._noise_slope
        in_blocks(fill, len(views), weights.size)
        return like(weights, self._model)

    def _term(self, first: int, step: int) -> DataTerm:
        sinogram = self.scan.sinogram if self._is_lean else self.data
        data = like(contiguous(sinogram[:, first::step]), self._model)
        if self._is_dense:
            weights = self._steady_weights(first, step)
        else:
            weights = contiguous(self.weights[:, first::step])
        weights = weights * (self.scan.geometry.views / data.shape[1]) if step > 1 else weights
        operator = self.projectors.of_views(first, step)
        return DataTerm(operator, data, weights, instrument_of(self.scan, weights))

    def _unfiltered(self, count: int) -> list[DataTerm]:
        if count not in self._subsets:
            order = np.argsort(np.argsort(np.arange(count) * GOLDEN_SECTION % 1))
            self._subsets[count] = [self._term(int(first), count) for first in order]
        return self._subsets[count]

    def _filtered(self, terms: Iterable[DataTerm]) -> list[DataTerm]:
        return [term if self._noise is None else FilteredTerm(term, self._noise) for term in terms]

    def subsets(self, count: int) -> list[DataTerm]:
        """Return estimates of the data term, in an order that keeps successive ones far apart."""
        return self._filtered(self._unfiltered(count))

    @property
    def data_term(self) -> DataTerm:
        """The data term of all views."""
        return self.subsets(1)[0]

    @property
    def plain_term(self) -> DataTerm:
        """That without the noise filter, for its projector, its weights and its instrument."""
        return self._unfiltered(1)[0]

    def residual(self, x: Element) -> Array:
        """Return what an image, with the instrument that goes with it, leaves of the data."""
        term = self.plain_term
        return -term.misfit(term.operator(x).data) * (term.weights > 0)

    @cached_property
    def curvature(self) -> Array:
        """The diagonal majorizer of the data term, which the instrument's unknowns only lower."""
        term = self.plain_term
        return self._widened(term.smeared(term.weights * term.operator(self.space.one()).data))

    def _widened(self, values: Array) -> Array:
        """A free path's projector has a few negative entries, which cancel where the rays end."""
        values = values.clip(0)
        if not self.scan.geometry.is_free:
            return values
        for axis in range(3):
            beside = smoothed(values, np.array([0.5, 0, 0.5]), axis)
            values = array_namespace(values).maximum(values, beside)
        return values.clip(LEAST_CURVATURE * float(values.max()) + 1e-30)

    @cached_property
    def _survey(self) -> DataTerm:
        """The weights, and the projector that the smooth maps are found with."""
        if self._is_lean:
            return self._term(0, max(1, self.scan.geometry.views // SURVEYED_VIEWS))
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
            above, below = (term.smeared(one) for one in (term.weights, xp.ones_like(term.weights)))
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
        return spatial_strength(operator, with_variance(self.scan.weights[0], self.variance))

    def _peak(self, rays: Array) -> tuple[Array, Array]:
        """Return the 4-norm of some rays over the views, and how many see each pixel."""
        term, top = self._survey, rays.max() + (rays.max() == 0)
        rays = (rays / top) ** 4
        peak = top * term.smeared(rays).clip(0) ** 0.25
        rays[...] = term.weights > 0 if self.scan.geometry.is_free else 1
        return peak, term.smeared(rays).clip(0)

    def peak_curvature(self, share: float = 1.0) -> Array:
        """Return a share of `curvature` with a 4-norm over the views: the stiffest limits a step.

        That share holds where all views overlap. Parts of a free path's volume are seen by fewer.
        """
        term = self._survey
        peak, seen = self._peak((term.weights * term.operator(term.domain.one()).data).clip(0))
        if not self.scan.geometry.is_free:
            return share * self._enlarged(peak * seen**0.75)
        usual = double_sum(seen**2) / (double_sum(seen) or 1) or 1.0
        return self._widened(peak * seen**0.75 * share * usual / seen.clip(share * usual, usual))

    @cached_property
    def long_steps(self) -> tuple[Iterator[DataTerm], Array]:
        """The discounted subsets in their endless turn, and the curvature that is allowed for."""
        geometry, views = self.scan.geometry, long_steps.overlap(self.scan, self.grid.shape)
        knots = long_steps.knot_count(self.scan, self.grid)
        subsets = self._unfiltered(long_steps.subset_count(geometry, long_steps.VIEWS_PER_SUBSET))
        terms = [DiscountedTerm(one, knots, 1 - 1 / views) for one in subsets]
        curvature = self.peak_curvature(min(1.0, long_steps.REMAINING_OVERLAP / views))
        if geometry.is_free:
            start = np.random.default_rng(0).standard_normal(self.space.shape, np.float32)
            stiffness = self._stiffness(terms[0], curvature, start, long_steps.LANCZOS_STEPS)
            curvature *= max(1.0, stiffness / long_steps.STIFFNESS)
        return itertools.cycle(self._filtered(terms)), curvature

    def ramped_steps(self, prior_curvature: Array) -> tuple[Iterator[DataTerm], Array]:
        """Return the same for the steps of `dense_views`, beside a prior with that curvature."""
        geometry, (peak, seen) = self.scan.geometry, self._peak(self._survey.weights)
        spectrum = self._enlarged(peak * seen**0.75) / long_steps.span_of(geometry)
        spectrum = spectrum.clip(LEAST_CURVATURE * float(spectrum.max()) + 1e-30)
        shares = to_numpy(spectrum / (like(prior_curvature, spectrum) + 1e-30))
        end = dense_views.ramp_end(float(np.quantile(shares.ravel()[::7], 0.25)), self.scan)
        count = dense_views.subset_count(self.scan, self.grid, end, not self.projectors.is_fourier)
        terms = [
            FilteredTerm(one, self._noise, end * geometry.resolution)
            for one in self._unfiltered(count)
        ]
        # Where the weights jump, a smooth image leaks past the ramp.
        leak = self._stiffness(terms[0], spectrum / end, spectrum**0.5, dense_views.LEAK_STEPS)
        return itertools.cycle(terms), spectrum * (max(1.0, leak / long_steps.STIFFNESS) / end)

    def _stiffness(self, term: DataTerm, curvature: Array, start: Array, steps: int) -> float:
        """Return by how much a subset's own curvature exceeds the given one."""
        scales, offset = curvature**-0.5, term.slopes(0 * term.data)

        def apply(x: Array) -> Array:
            rays = term.operator(element_of(self.space, scales * x)).data
            return scales * term.smeared(term.slopes(rays) - offset)

        return long_steps.largest_eigenvalue(apply, like(start, self._model), steps)
