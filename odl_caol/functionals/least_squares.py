"""Weighted least squares."""

from typing import Any

import numpy as np
import odl
from odl.functionals import Functional

from odl_caol._checks import finite, non_negative
from odl_caol._spaces import Element, FunctionOperator, array_of, element_of, real_inner
from odl_caol.kernels.arrays import to_numpy

POWER_ITERATIONS = 40
# The power method approaches the largest eigenvalue from below.
POWER_MARGIN = 1.05


def _checked_element(name: str, space: Any, values: Any, check: Any) -> Element:
    """Return checked values, or one number, as an element of any space."""
    if isinstance(space, odl.ProductSpace):
        parts = [values] * len(space) if np.isscalar(values) else list(values)
        if len(parts) != len(space):
            raise ValueError(f"{name} needs {len(space)} parts, got {len(parts)}")
        pairs = zip(space.spaces, parts, strict=True)
        return space.element([_checked_element(name, *pair, check) for pair in pairs])
    array = check(name, to_numpy(array_of(values)))
    if array.shape not in ((), space.shape):
        raise ValueError(f"{name} must have the shape {space.shape}, got {array.shape}")
    if np.iscomplexobj(array) and space.is_real:
        raise ValueError(f"{name} is complex, but the operator's range is real")
    return element_of(space, np.broadcast_to(array, space.shape))


def _real_weights(name: str, values: Any) -> Any:
    return non_negative(name, values if np.imag(values).any() else np.real(values))


def _random_element(space: Any, rng: np.random.Generator) -> Element:
    if isinstance(space, odl.ProductSpace):
        return space.element([_random_element(factor, rng) for factor in space.spaces])
    return element_of(space, rng.standard_normal(space.shape))


class WeightedLeastSquares(Functional):
    """``<W (A x - y), A x - y> / 2`` in the inner product of the operator's range.

    Parameters
    ----------
    operator
        Any linear ODL operator, A.
    data, weights
        y and the diagonal of W, as elements of the range or arrays; the weights may be a number.

    Examples
    --------
    >>> WeightedLeastSquares(odl.IdentityOperator(odl.rn(2)), [1, 2], weights=[2, 1])([0, 0])
    3.0
    """

    def __init__(self, operator: Any, data: Any, weights: Any = 1.0) -> None:
        if not isinstance(operator, odl.Operator) or not operator.is_linear:
            raise ValueError(f"operator must be a linear ODL operator, got {operator!r}")
        super().__init__(operator.domain)
        self.operator = operator
        self.data = _checked_element("data", operator.range, data, finite)
        self.weights = _checked_element("weights", operator.range, weights, _real_weights)
        self._adjoint = operator.adjoint
        self._lipschitz: float | None = None

    def _call(self, x: Element) -> float:
        residual = self.operator(x) - self.data
        return real_inner(self.weights * residual, residual) / 2

    @property
    def gradient(self) -> FunctionOperator:
        """``x -> A* W (A x - y)``."""
        return FunctionOperator(
            self.domain, lambda x: self._adjoint(self.weights * (self.operator(x) - self.data))
        )

    def hessian(self, direction: Element) -> Element:
        """Return ``A* W A direction``."""
        return self._adjoint(self.weights * self.operator(direction))

    def diagonal_majorizer(self) -> Element:
        """Return ``A* W A 1``, which majorizes the Hessian if A has no negative entry."""
        return self.hessian(self.domain.one())

    @property
    def grad_lipschitz(self) -> float:
        """The Hessian's largest eigenvalue with a 5% margin, by the power method at first use."""
        if self._lipschitz is None:
            vector = _random_element(self.domain, np.random.default_rng(0))
            size = float(vector.norm())
            for _ in range(POWER_ITERATIONS):
                vector = self.hessian(vector / (size or 1.0))
                size = float(vector.norm())
            self._lipschitz = POWER_MARGIN * size
        return self._lipschitz

    @grad_lipschitz.setter
    def grad_lipschitz(self, value: float) -> None:
        self._lipschitz = float(value)
