"""Differentiable functionals made from plain functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from odl.functionals import Functional

from odl_caol.kernels.arrays import Array, is_tensor, like
from odl_caol.kernels.autograd import is_tracked, with_derivative
from odl_caol.spaces.elements import (
    Element,
    FunctionOperator,
    Space,
    array_of,
    element_of,
    times,
    weights_of,
)


class Differentiable(Functional):
    """A functional whose value is a tensor in PyTorch's graph, if its argument is in that graph."""

    def __call__(self, x: Any, *arguments: Any, **options: Any) -> Any:
        values = x if is_tensor(x) else getattr(x, "data", None)
        if not is_tracked(values):
            return super().__call__(x, *arguments, **options)
        space = self.domain

        def value(point: Array) -> Array:
            return like(np.array(self(element_of(space, point))).real, point)

        def backward(point: Array, change: Array) -> Array:
            slopes = like(self.gradient(element_of(space, point)).data, point)
            return change * times(slopes, weights_of(space))

        return with_derivative(value, backward, values)


class SmoothFunctional(Differentiable):
    """A functional given by functions for its value and its gradient."""

    def __init__(
        self,
        space: Space,
        value: Callable[[Element], float],
        gradient: Callable[[Element], Element],
    ) -> None:
        super().__init__(space)
        self._value, self._gradient = value, gradient

    def _call(self, x: Element) -> float:
        return self._value(x)

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient."""
        return FunctionOperator(self.domain, self._gradient)


def smooth_sum(first: Functional, second: Functional) -> SmoothFunctional:
    """Return the sum. ODL's own asks for both Lipschitz constants, which can be slow."""
    space, gradients = first.domain, (first.gradient, second.gradient)
    return SmoothFunctional(
        space,
        lambda x: first(x) + second(x),
        lambda x: element_of(space, array_of(gradients[0](x)) + array_of(gradients[1](x))),
    )


class RegularizerSum(SmoothFunctional):
    """The sum of two regularizers. It takes over the second's ``curvature_bound``, an array."""

    def __init__(self, first: Functional, second: Functional) -> None:
        total = smooth_sum(first, second)
        super().__init__(first.domain, total, total.gradient)
        self.curvature_bound: Array = second.curvature_bound
        self.curvature_bound += like(first.curvature_bound, self.curvature_bound)
