"""Long steps on ordered subsets, for all presets but ``paper``.

The m views of a subset overlap only at the lowest frequencies, but a diagonal majorizer must allow
for that, so each step resolves detail m times slower than it could. Here the smooth part of each
view's residual counts m times less, which the data can spare, and the steps grow to match. The
step size is an estimate and no proven bound, as is any step on a subset.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from odl_caol._spaces import Element, element_of
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.scanner import TURN, ScanGeometry
from odl_caol.ct.methods.problem import Regularizer, SliceProblem, StepCallback, subset_count
from odl_caol.functionals.least_squares import WeightedLeastSquares
from odl_caol.functionals.smooth import SmoothFunctional, smooth_sum
from odl_caol.kernels.arrays import Array, like, to_numpy
from odl_caol.operators.resampling import interpolation_matrix, overlap_matrix
from odl_caol.solvers.bpegm import History, bpegm
from odl_caol.solvers.majorizers import DiagonalMajorizer

VIEWS_PER_SUBSET = 24
# Views' worth of curvature that a step allows for: a line is seen from both ends.
REMAINING_OVERLAP = 1.8
# The smooth part is linear between knots. Their spacing is this share of the wavelength at which
# neighbouring views begin to overlap, and at least so many pixels.
KNOT_SPACING, FEWEST_KNOT_PIXELS = 0.7, 16
SURVEY_SIZE = 112
MOST_STEP_FACTOR = 3.0
DRIFT_STEPS = 4


def _span(geometry: ScanGeometry) -> float:
    """Return the angle that the views would cover at their typical spacing, up to a half turn."""
    gaps = np.diff(geometry.angles, append=geometry.angles[0] + TURN)
    return min(math.pi, geometry.views * float(np.median(gaps)))


def overlap(geometry: ScanGeometry, shape: tuple[int, ...]) -> float:
    """Return m: how many views' overlap is taken out."""
    limit = min(VIEWS_PER_SUBSET / math.pi, KNOT_SPACING * math.hypot(*shape) / FEWEST_KNOT_PIXELS)
    views = geometry.views / subset_count(geometry, VIEWS_PER_SUBSET)
    return max(1.0, min(views, limit * _span(geometry)))


def step_factor(geometry: ScanGeometry, shape: tuple[int, ...]) -> float:
    """Return by how much more steps must make up for shorter ones."""
    return min(math.sqrt(VIEWS_PER_SUBSET / overlap(geometry, shape)), MOST_STEP_FACTOR)


def discounted(fit: WeightedLeastSquares, knots: int, share: float) -> SmoothFunctional:
    """Return a data term without that share of each view's weighted local means."""
    places = np.linspace(0, knots - 1, fit.data.shape[1])
    hats = like(interpolation_matrix(places, knots).toarray(), fit.data.data)
    weights, adjoint = fit.weights.data, fit.operator.adjoint

    def along_cells(rays: Array, matrix: Array) -> Array:
        return rays @ matrix if rays.ndim == 2 else matrix.T @ rays

    totals = along_cells(weights, hats)
    shares = share / (totals + (totals == 0))

    def residuals(x: Element) -> tuple[Element, Element]:
        plain = fit.operator(x) - fit.data
        means = along_cells(shares * along_cells(fit.weigh(plain).data, hats), hats.T)
        return plain, fit.weigh(element_of(plain.space, plain.data - means))

    return SmoothFunctional(
        fit.domain,
        lambda x: float(fit.operator.range.inner(*residuals(x))) / 2,
        lambda x: adjoint(residuals(x)[1]),
    )


def _blank_with_wider_cells(scan: Slab, weights: NDArray, width: float) -> Slab:
    """Return a scan without data whose cells join the weights over about that width at the axis."""
    geometry = scan.geometry
    cells = min(geometry.cells, max(2, math.ceil(geometry.cells * geometry.resolution / width)))
    factor = geometry.cells / cells
    shares = factor * overlap_matrix(factor * np.arange(cells + 1), np.arange(geometry.cells + 1))
    return scan.changed(
        sinogram=np.zeros((geometry.views, cells), np.float32),
        weights=np.ascontiguousarray(weights @ shares.T, np.float32),
        offset_variances=None,
        geometry=replace(
            geometry,
            cells=cells,
            detector_pitch=geometry.detector_pitch * factor,
            detector_offset=geometry.detector_offset / factor,
        ),
    )


def _sample(x: Element) -> NDArray:
    return to_numpy(x.data[::3, ::3]).copy()


class QuickProblem(SliceProblem):
    """A `SliceProblem` that can take long steps, and finds its smooth maps on a small grid."""

    prior_share = 1.0  # of the prior's curvature that a long step allows for

    @cached_property
    def _survey(self) -> SliceProblem:
        grid = self.grid.refined(min(1.0, SURVEY_SIZE / max(self.grid.shape)))
        scan = _blank_with_wider_cells(self.scan, self.weights, grid.pixel_size / 1.5)
        return SliceProblem(scan, scan.weights, grid, self.backend)

    def _enlarged(self, values: NDArray) -> NDArray:
        zoom = self.grid.pixel_size / self._survey.grid.pixel_size
        first, second = (
            interpolation_matrix(zoom * (np.arange(size) - (size - 1) / 2) + (few - 1) / 2, few)
            for size, few in zip(self.space.shape, values.shape, strict=True)
        )
        return first @ (second @ values.T).T

    @cached_property
    def kappa(self) -> NDArray:
        """EP's spatial factor."""
        # A wider cell has the weight of all those in it.
        share = self._survey.scan.geometry.cells / self.scan.geometry.cells
        return self._enlarged(math.sqrt(share) * self._survey.kappa)

    @cached_property
    def psi(self) -> NDArray:
        """The same, for the paper's."""
        return self.kappa

    def _peak_curvature(self) -> NDArray:
        """Return `curvature` with a 4-norm over the views, since the stiffest limits a step."""
        fit = self._survey.data_fit
        operator, rays = fit.operator, (fit.weights * fit.operator(fit.domain.one())).data.clip(0)
        del fit  # a volume has no memory to spare

        def smeared(values: NDArray) -> NDArray:
            return to_numpy(operator.adjoint(element_of(operator.range, values)).data).clip(0)

        top = rays.max() or 1
        rays = (rays / top) ** 4
        peak = top * smeared(rays) ** 0.25
        rays[...] = 1
        return self._enlarged(peak * smeared(rays) ** 0.75)

    @cached_property
    def _long_steps(self) -> tuple[Iterator[SmoothFunctional], NDArray]:
        """The subsets' data terms in their endless turn, and the curvature that is allowed for."""
        geometry, views = self.scan.geometry, overlap(self.scan.geometry, self.grid.shape)
        wavelength = math.hypot(*self.grid.shape) * self.grid.pixel_size * _span(geometry) / views
        knots = 1 + max(1, round(geometry.cells * geometry.resolution / KNOT_SPACING / wavelength))
        knots = min(knots, geometry.cells)
        subsets = self.subsets(subset_count(geometry, VIEWS_PER_SUBSET))
        fits = itertools.cycle([discounted(fit, knots, 1 - 1 / views) for fit in subsets])
        return fits, min(1.0, REMAINING_OVERLAP / views) * self._peak_curvature()

    def solve_quickly(
        self,
        x: Element,
        regularizer: Regularizer,
        steps: int,
        history: History,
        callback: StepCallback | None = None,
    ) -> float:
        """Take so many long steps in place, with the momentum of the ``history`` so far.

        Return the relative change a step toward the end. It is taken over whole turns of the
        subsets, since single steps go to and fro for ever.
        """
        fits, curvature = self._long_steps
        share = self.prior_share
        bound = DiagonalMajorizer(self.space, curvature + share * regularizer.curvature_bound)
        block = self.block(x, lambda: smooth_sum(next(fits), regularizer), bound)
        advance = partial(
            bpegm, block, restart=False, cost=False, callback=callback, history=history
        )
        turn = subset_count(self.scan.geometry, VIEWS_PER_SUBSET)
        last = min(steps, turn * math.ceil(DRIFT_STEPS / turn))
        advance(steps - last)
        before = _sample(x)
        advance(last)
        return float(np.linalg.norm(_sample(x) - before) / (last * np.linalg.norm(before) or 1))
