"""Weighted least squares of any linear operator, and its minimum under a regularizer."""

from functools import cached_property
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from odl_caol.checking.values import finite, one_of
from odl_caol.functionals.least_squares import WeightedLeastSquares
from odl_caol.functionals.regularizer import ConvolutionalRegularizer
from odl_caol.functionals.smooth import smooth_sum
from odl_caol.kernels.arrays import to_numpy
from odl_caol.solvers.bpegm import Block
from odl_caol.spaces.elements import Element, Space, array_of, element_of, own_weights, weights_of


def entries(element: Element) -> NDArray:
    """Return all entries of an element, also of a product space, in one flat array."""
    if isinstance(element.space, odl.ProductSpace):
        return np.concatenate([entries(part) for part in element.parts])
    return to_numpy(element.data).ravel()


def entry_volumes(space: Space) -> NDArray:
    """Return the weight of each of the `entries` in the space's inner product."""
    if isinstance(space, odl.ProductSpace):
        factors = np.broadcast_to(own_weights(space), len(space))
        pairs = zip(space.spaces, factors, strict=True)
        return np.concatenate([factor * entry_volumes(part) for part, factor in pairs])
    return np.broadcast_to(weights_of(space), space.shape).ravel()


def from_entries(space: Space, values: NDArray) -> Element:
    """Undo `entries`."""
    if not isinstance(space, odl.ProductSpace):
        return element_of(space, (values.real if space.is_real else values).reshape(space.shape))
    ends = np.cumsum([len(entry_volumes(part)) for part in space.spaces])
    pairs = zip(space.spaces, np.split(values, ends[:-1]), strict=True)
    return space.element([from_entries(*pair) for pair in pairs])


def plain_least_squares(operator: Any, data: Any, weights: Any) -> WeightedLeastSquares:
    """Return ``sum_i weights_i |(A x - y)_i|^2 / 2``, whatever the weighting of the range."""
    if np.ma.is_masked(data):
        weights, data = ~data.mask * to_numpy(array_of(weights)), data.filled(0)
    data_fit = WeightedLeastSquares(operator, data, weights)
    plain = entries(data_fit.weights) / entry_volumes(operator.range)
    data_fit.weights = from_entries(operator.range, plain)
    return data_fit


class LinearProblem:
    """``sum_i weights_i |(A x - y)_i|^2 / 2`` over a set. The parameters are those of `recover`."""

    def __init__(
        self, operator: Any, data: Any, weights: Any, constraint: Any = None, majorizer: Any = None
    ) -> None:
        self.fit = plain_least_squares(operator, data, weights)
        self.operator, self.space, self._majorizer = operator, operator.domain, majorizer
        if isinstance(constraint, tuple | list):
            if not self.space.is_real:
                raise ValueError(
                    f"the bounds {constraint} need a real space, got {self.space.dtype}"
                )
            constraint = odl.functionals.IndicatorBox(self.space, *constraint)
        self.constraint = constraint

    @property
    def weights(self) -> NDArray:
        """The weight of each of the data's `entries` in that plain sum."""
        return entries(self.fit.weights).real * entry_volumes(self.operator.range)

    @cached_property
    def bound(self) -> Any:
        """A majorizer of the data term: a number, or a diagonal."""
        if self._majorizer is None:
            return self.fit.grad_lipschitz
        if not isinstance(self._majorizer, str):
            return to_numpy(array_of(self._majorizer))
        one_of("majorizer", self._majorizer, ["diagonal"])
        bound = to_numpy(self.fit.diagonal_majorizer().data).real
        if bound.min() < -1e-4 * bound.max() or not self.space.is_real:
            raise ValueError("majorizer='diagonal' needs a real operator without negative entries")
        return bound.clip(0)

    def start(self, initial: Any = None) -> Element:
        """Return the nearest feasible image to ``initial``, or to one gradient step from zero."""
        space = self.space
        if initial is None:
            steps = np.ones(space.shape) / np.maximum(self.bound, 1e-3 * np.max(self.bound) or 1)
            x = -element_of(space, steps) * self.fit.gradient(space.zero())
        else:
            start = finite("initial", to_numpy(array_of(initial)))
            if start.shape != space.shape:
                raise ValueError(f"initial must have the shape {space.shape}, got {start.shape}")
            x = element_of(space, start.copy())
        return x if self.constraint is None else self.constraint.proximal(1.0)(x)

    def block(
        self,
        x: Element,
        regularizer: ConvolutionalRegularizer,
        extrapolation: str = "nesterov",
        fit: WeightedLeastSquares | None = None,
    ) -> Block:
        """Return the block that takes x to the minimum; for other data, given their ``fit``."""
        curvature, constraint = self.bound + regularizer.curvature_bound, self.constraint
        if constraint is not None and not isinstance(constraint, odl.functionals.IndicatorBox):
            curvature = np.max(curvature)  # only a box is known to be separable
        smooth = smooth_sum(self.fit if fit is None else fit, regularizer)
        return Block(x, smooth, constraint, curvature, extrapolation=extrapolation)
