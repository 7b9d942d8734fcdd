"""One slice on one grid: the data term, and BPEG-M on it with any regularizer."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import odl
from numpy.typing import NDArray
from odl.functionals import Functional

from odl_caol._spaces import Element, element_of, weights_of
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.methods.offsets import OffsetLeastSquares
from odl_caol.ct.projectors.choice import ray_transform
from odl_caol.ct.projectors.transform import spatial_strength
from odl_caol.functionals.edge_preserving import EdgePreservingRegularizer
from odl_caol.functionals.least_squares import WeightedLeastSquares
from odl_caol.functionals.regularizer import ConvolutionalRegularizer
from odl_caol.functionals.smooth import smooth_sum
from odl_caol.kernels.arrays import to_numpy
from odl_caol.recovery import plain_least_squares
from odl_caol.solvers.bpegm import Block, History, bpegm
from odl_caol.solvers.majorizers import DiagonalMajorizer

Regularizer = EdgePreservingRegularizer | ConvolutionalRegularizer
StepCallback = Callable[[Element], object]
MOST_SUBSETS = 10
GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Stage:
    """A run of BPEG-M whose steps each use one of ``subsets`` interleaved sets of views."""

    steps: int
    subsets: int = 1


@dataclass(frozen=True)
class SolverOptions:
    """What applies to steps of BPEG-M. All but ``restart`` are fields of `Settings`."""

    momentum: bool = True
    tolerance: float = 0.0
    record_cost: bool = False
    restart: bool = True


DEFAULT_OPTIONS = SolverOptions()


def subset_count(geometry: ScanGeometry, views_each: int) -> int:
    """Return how many subsets of about that many views a scan has."""
    return min(max(geometry.views // views_each, 1), MOST_SUBSETS)


class SliceProblem:
    """``min_{x >= 0} ||y - A x||_W^2 / 2 + regularizer(x)`` for a slice that is `Slab.in_order`."""

    def __init__(
        self, scan: Slab, weights: NDArray, grid: Grid, backend: str, device: str | None = None
    ) -> None:
        self.scan, self.weights, self.grid, self.backend = scan, weights, grid, backend
        self.space = grid.space(device)
        # Multiplies a regularizer's weight, since ODL's sums carry the pixel's area.
        self.per_area = 1 / weights_of(self.space)
        self._subsets: dict[int, list[WeightedLeastSquares]] = {}

    def _transform(self, geometry: ScanGeometry) -> odl.Operator:
        return ray_transform(self.space, geometry, self.backend)

    def _to_range(self, rays: NDArray) -> NDArray:
        """Return the scan's rays or cells with the axes of the transform's range."""
        return rays

    def _from_range(self, rays: NDArray) -> NDArray:
        return rays

    @cached_property
    def _whole_transform(self) -> odl.Operator:
        return self._transform(self.scan.geometry)

    def _data_fit(self, first: int, step: int) -> WeightedLeastSquares:
        geometry, variances = self.scan.geometry, self.scan.offset_variances
        subset = geometry.with_angles(geometry.angles[first::step])
        operator = self._whole_transform if step == 1 else self._transform(subset)
        data, weights = (
            self._to_range(one)[first::step] for one in (self.scan.sinogram, self.weights)
        )
        fit = plain_least_squares(operator, data, weights * (geometry.views / len(data)))
        return fit if variances is None else OffsetLeastSquares(fit, self._to_range(variances))

    def subsets(self, count: int) -> list[WeightedLeastSquares]:
        """Return estimates of the data term, in an order that keeps successive ones far apart."""
        if count not in self._subsets:
            order = np.argsort(np.argsort(np.arange(count) * GOLDEN_SECTION % 1))
            self._subsets[count] = [self._data_fit(int(first), count) for first in order]
        return self._subsets[count]

    @property
    def data_fit(self) -> WeightedLeastSquares:
        """The data term."""
        return self.subsets(1)[0]

    def residual(self, picture: NDArray) -> NDArray:
        """Return what the picture, and the cells' offsets that go with it, leave of the data."""
        fit = self.data_fit
        weighted = fit.weigh(fit.data - fit.operator(self.element(picture)))
        weights = to_numpy(fit.weights.data)
        return self._from_range(to_numpy(weighted.data) / np.where(weights > 0, weights, 1))

    @cached_property
    def curvature(self) -> NDArray:
        """The diagonal majorizer of the data term."""
        return to_numpy(self.data_fit.diagonal_majorizer().data).clip(0)

    @cached_property
    def kappa(self) -> NDArray:
        """EP's spatial factor."""
        return spatial_strength(self.data_fit.operator, self.weights, squared=False)

    @cached_property
    def psi(self) -> NDArray:
        """The paper's spatial factor. Only the native projector can square its entries."""
        operator = self.data_fit.operator
        if self.backend != "native":
            operator = ray_transform(self.space, operator.geometry, "native")
        return spatial_strength(operator, self.weights)

    def element(self, picture: NDArray, overwrite: bool = False) -> Element:
        """Return the nearest feasible image, in the picture's own memory if it may and can."""
        values = np.array(self.grid.to_odl(picture), order="C", copy=None if overwrite else True)
        return element_of(
            self.space, values.clip(0, out=values) if self.scan.nonnegative else values
        )

    def picture(self, x: Element) -> NDArray:
        """Return an image as a picture."""
        return self.grid.from_odl(to_numpy(x.data))

    def block(
        self,
        x: Element,
        smooth: Functional | Callable[[], Functional],
        majorizer: NDArray | DiagonalMajorizer,
        momentum: bool = True,
    ) -> Block:
        """Return the image as BPEG-M's block."""
        return Block(
            x,
            smooth,
            odl.functionals.IndicatorNonnegativity(self.space) if self.scan.nonnegative else None,
            majorizer,
            extrapolation="nesterov" if momentum else "bounded",
        )

    def solve(
        self,
        start: NDArray,
        regularizer: Regularizer,
        stages: list[Stage],
        *,
        options: SolverOptions = DEFAULT_OPTIONS,
        callback: StepCallback | None = None,
        extra: Functional | None = None,
    ) -> tuple[NDArray, History]:
        """Return the picture after all stages, and the last stage's history.

        ``extra`` is a further smooth term of the cost, of negligible curvature.
        """
        x, history = self.element(start), History()
        prior = regularizer if extra is None else smooth_sum(regularizer, extra)
        for stage in (stage for stage in stages if stage.steps):
            terms = [smooth_sum(data_fit, prior) for data_fit in self.subsets(stage.subsets)]
            exact = stage.subsets == 1
            smooth = terms[0] if exact else itertools.cycle(terms).__next__
            block = self.block(
                x, smooth, self.curvature + regularizer.curvature_bound, options.momentum
            )
            history = bpegm(
                block,
                stage.steps,
                tolerance=options.tolerance if exact else 0.0,
                restart=exact and options.restart,  # a subset's noise would set it off all the time
                cost=options.record_cost and exact,
                callback=callback,
            )
        return self.picture(x), history
