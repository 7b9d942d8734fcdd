"""Weighted least squares."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import odl
from odl.functionals import Functional

from odl_caol.checking.values import finite, non_negative
from odl_caol.functionals.conjugate import ClosedFormConjugate
from odl_caol.functionals.smooth import Differentiable
from odl_caol.kernels.arrays import to_numpy
from odl_caol.spaces.elements import Element, FunctionOperator, array_of, element_of, real_inner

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


def _divided(values: Element, weights: Element) -> Element | None:
    """Return ``values / weights`` with 0 / 0 = 0, or None if another value meets a zero."""
    if isinstance(values.space, odl.ProductSpace):
        parts = [_divided(*pair) for pair in zip(values, weights, strict=True)]
        return None if any(part is None for part in parts) else values.space.element(parts)
    zeros = weights.data == 0
    if bool((values.data[zeros] != 0).any()):
        return None
    return element_of(values.space, values.data / (weights.data + zeros))


def _largest_entry(x: Element) -> float:
    if isinstance(x.space, odl.ProductSpace):
        return max(map(_largest_entry, x.parts))
    return float(abs(x.data).max())


def _norm(x: Element) -> float:
    """Return the norm, also where the squares overflow, as for the weights of small units."""
    scale = _largest_entry(x) or 1.0
    return scale * float((x / scale).norm())


class WeightedLeastSquares(Differentiable):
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
        self._lipschitz: float | None = None

    @cached_property
    def _adjoint(self) -> odl.Operator:
        return self.operator.adjoint

    def __getstate__(self) -> dict[str, Any]:
        # Many of ODL's adjoints are local classes.
        return {name: value for name, value in vars(self).items() if name != "_adjoint"}

    def weigh(self, residual: Element) -> Element:
        """Return ``W residual``."""
        return self.weights * residual

    def _call(self, x: Element) -> float:
        residual = self.operator(x) - self.data
        return real_inner(self.weigh(residual), residual) / 2

    def _gradient(self, x: Element) -> Element:
        return self._adjoint(self.weigh(self.operator(x) - self.data))

    def _hessian_at(self, _: Element, direction: Element) -> Element:
        return self.hessian(direction)

    @property
    def gradient(self) -> FunctionOperator:
        """``x -> A* W (A x - y)``."""
        return FunctionOperator(self.domain, self._gradient, self._hessian_at)

    def _conjugate(self, x: Element) -> float:
        try:
            dual = self.operator.inverse.adjoint(x)
        except NotImplementedError:
            raise NotImplementedError(
                "the conjugate of least squares has a closed form only if the operator has an "
                "inverse. For a primal-dual solver, take the IdentityOperator of the range, and "
                "give the solver your operator."
            ) from None
        scaled = _divided(dual, self.weights)
        if scaled is None:
            return math.inf
        return real_inner(dual, self.data) + real_inner(scaled, dual) / 2

    @property
    def convex_conj(self) -> Functional:
        """``<u, y> + <u / W, u> / 2`` with ``A* u = x``, for an operator that has an inverse."""
        return ClosedFormConjugate(self, self._conjugate)

    def _towards_data(self, sigma: float | Element, x: Element) -> Element:
        pull = sigma * self.weights
        return (x + pull * self.data) / (self.domain.one() + pull)

    @property
    def proximal(self) -> Callable[[float | Element], FunctionOperator]:
        """The factory of proximal operators, if the operator is the identity."""
        if not isinstance(self.operator, odl.IdentityOperator):
            return super().proximal
        return lambda sigma: FunctionOperator(self.domain, partial(self._towards_data, sigma))

    def hessian(self, direction: Element) -> Element:
        """Return ``A* W A direction``."""
        return self._adjoint(self.weigh(self.operator(direction)))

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
                size = _norm(vector)
            self._lipschitz = POWER_MARGIN * size
        return self._lipschitz

    @grad_lipschitz.setter
    def grad_lipschitz(self, value: float) -> None:
        self._lipschitz = float(value)
