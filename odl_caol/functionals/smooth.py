"""Differentiable functionals made from plain functions."""

from collections.abc import Callable

from odl.functionals import Functional

from odl_caol._spaces import Element, FunctionOperator, Space, array_of, element_of
from odl_caol.kernels.arrays import Array, like


class SmoothFunctional(Functional):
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
