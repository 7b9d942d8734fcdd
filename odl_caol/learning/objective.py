"""The smooth part of the CAOL cost, as ODL functionals for BPEG-M's blocks."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import odl
from numpy.typing import NDArray
from odl.functionals import Functional

from odl_caol.functionals.smooth import SmoothFunctional
from odl_caol.functionals.sparsity import L0Norm
from odl_caol.kernels.arrays import Array, double_sum, like, to_numpy
from odl_caol.kernels.codes import CodeMap
from odl_caol.kernels.sweeps import correlate
from odl_caol.learning.training_set import TrainingSet, sweep_usable, usable_patches
from odl_caol.machine.memory import fits_in_memory
from odl_caol.solvers.bpegm import Block
from odl_caol.solvers.majorizers import MatrixMajorizer
from odl_caol.spaces.elements import Element, FunctionOperator, Space, element_of


def squared_distance(space: Space, target: Callable[[], NDArray]) -> SmoothFunctional:
    """Return ``||z - target()||^2 / 2`` on an unweighted space."""
    return SmoothFunctional(
        space,
        lambda z: double_sum(np.abs(z.data - target()) ** 2) / 2,
        lambda z: space.element(z.data - target()),
    )


def _correlation_and_cost(kernels: NDArray, alpha: float, boundary: str, image: Array) -> NDArray:
    code_map = CodeMap("threshold", math.sqrt(2 * alpha))
    result = sweep_usable(image, kernels, boundary, ("cost", "correlation"), code_map)
    return np.append(result.correlation, result.cost)


def threshold_sweep(training: TrainingSet, alpha: float, kernels: NDArray) -> tuple[NDArray, float]:
    """Return ``sum_l Psi_l^H H(Psi_l D)``, and the cost at those codes."""
    sums = training.sum(partial(_correlation_and_cost, kernels, alpha, training.boundary))
    return sums[:-1].reshape(kernels.shape), float(sums[-1].real)


class ExactCodes(Functional):
    """``min_z F(D, z)`` as a functional of the filters. One sweep gives value and gradient.

    ``evaluate`` maps kernels to the pair that `threshold_sweep` returns.
    """

    def __init__(
        self, space: Space, hessian: NDArray, evaluate: Callable[[NDArray], tuple[NDArray, float]]
    ) -> None:
        super().__init__(space)
        self._hessian, self._evaluate = MatrixMajorizer(hessian), evaluate
        self._point: NDArray | None = None

    def _swept(self, x: Element) -> tuple[NDArray, float]:
        if self._point is None or not np.array_equal(self._point, x.data):
            self._result = self._evaluate(x.data)
            self._point = x.data.copy()
        return self._result

    def _call(self, x: Element) -> float:
        return self._swept(x)[1]

    def _gradient(self, x: Element, anchor: Element) -> Element:
        return self._hessian.apply(x) - element_of(self.domain, self._swept(anchor)[0])

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient, with the codes that are best for the point itself."""
        return FunctionOperator(self.domain, lambda x: self._gradient(x, x))

    def with_codes_of(self, anchor: Element) -> SmoothFunctional:
        """Return the filter block's ``f`` of the paper: the codes stay those of ``anchor``."""

        def value(x: Element) -> float:
            change = x - anchor
            slope = self._gradient(anchor, anchor) + self._hessian.apply(change) / 2
            return self(anchor) + complex(slope.inner(change)).real

        return SmoothFunctional(self.domain, value, lambda x: self._gradient(x, anchor))


class StoredCodes:
    """The codes as a block of their own, which lets BPEG-M extrapolate them."""

    def __init__(
        self, training: TrainingSet, filters: Element, hessian: NDArray, alpha: float
    ) -> None:
        shape = (filters.shape[0], training.pixels)
        fits_in_memory("storing the codes", 8 * math.prod(shape) * training.dtype.itemsize)
        self._training, self._filters, self._hessian = training, filters, MatrixMajorizer(hessian)
        self._edges = np.cumsum([math.prod(shape) for shape in training.shapes])[:-1]
        self._point: NDArray | None = None
        space = odl.tensor_space(shape, dtype=training.dtype)
        self._penalty = L0Norm(space, alpha)
        self.codes = self._penalty.proximal(1.0)(self._responses())

    def _responses(self) -> NDArray:
        kernels, boundary = self._filters.data, self._training.boundary
        if self._point is None or not np.array_equal(self._point, kernels):
            parts = [
                to_numpy(sweep_usable(image, kernels, boundary, ("codes",), CodeMap()).codes)
                for image in self._training
            ]
            self._cached = np.concatenate(
                [part.reshape(len(kernels), -1) for part in parts], axis=1
            )
            self._point = kernels.copy()
        return self._cached

    def _correlation(self, image: Array, codes: NDArray) -> NDArray:
        shape, boundary = self._training.filter_shape, self._training.boundary
        if (usable := usable_patches(image, shape, boundary)) is not None:
            image, codes = image.data, usable * codes
        return correlate(image, like(codes, image), shape, boundary)

    def filter_smooth(self) -> SmoothFunctional:
        """Return the filter block's ``f`` at the current codes."""
        training, space = self._training, self._filters.space
        pairs = zip(training, np.split(self.codes.data, self._edges, axis=1), strict=True)
        correlation = sum(
            self._correlation(image, codes.reshape(-1, *image.shape)) for image, codes in pairs
        )
        target = element_of(space, correlation)

        def value(x: Element) -> float:
            energy = float(self.codes.norm()) ** 2 / 2
            return complex((self._hessian.apply(x) / 2 - target).inner(x)).real + energy

        return SmoothFunctional(space, value, lambda x: self._hessian.apply(x) - target)

    def block(self, lam: float) -> Block:
        """Return the code block."""
        smooth = squared_distance(self.codes.space, self._responses)
        return Block(self.codes, smooth, self._penalty, 1.0, lam=lam)
