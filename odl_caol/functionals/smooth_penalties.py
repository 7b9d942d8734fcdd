"""Smooth alternatives to the L0 norm, as functionals of codes."""

import math
from functools import partial

import numpy as np
from array_api_compat import array_namespace
from odl.functionals import Functional

from odl_caol.checking.values import positive
from odl_caol.functionals.conjugate import ClosedFormConjugate
from odl_caol.functionals.smooth import Differentiable
from odl_caol.kernels.arrays import Array, double_sum, like
from odl_caol.kernels.potentials import POTENTIALS, Potential
from odl_caol.spaces.elements import (
    Element,
    FunctionOperator,
    Space,
    array_of,
    element_of,
    times,
    weights_of,
)

PROXIMAL_STEPS = 2000


class _SmoothPenalty(Differentiable):
    _potential: Potential

    def __init__(self, space: Space, threshold: float) -> None:
        super().__init__(space, grad_lipschitz=1.0)
        self.threshold = positive("threshold", threshold)
        self._weights = weights_of(space)

    def _call(self, x: Element) -> float:
        return double_sum(
            times(self._potential.value(abs(array_of(x)), self.threshold), self._weights)
        )

    def _gradient(self, x: Element) -> Element:
        codes = array_of(x)
        return element_of(self.domain, codes * self._potential.weight(abs(codes), self.threshold))

    def _hessian(self, x: Element, direction: Element) -> Element:
        product = self._potential.hessian(array_of(x), self.threshold, array_of(direction))
        return element_of(self.domain, product)

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient. It is 1-Lipschitz, so the number 1 is a valid majorizer."""
        return FunctionOperator(self.domain, self._gradient, self._hessian)

    def _shrink(self, size: Array, sigma: Array) -> Array:
        """Return the factor on each entry that minimises ``sigma phi(t) + (t - size)^2 / 2``."""
        xp, potential = array_namespace(size), self._potential
        # This iteration is monotone. From the two ends it finds the outer local minima.
        factors = xp.stack([xp.zeros_like(size), xp.ones_like(size)])
        for _ in range(PROXIMAL_STEPS):
            before = factors
            factors = 1 / (1 + sigma * potential.weight(factors * size, self.threshold))
            if float(xp.max(xp.abs(factors - before))) <= 4 * xp.finfo(size.dtype).eps:
                break
        costs = (
            sigma * potential.value(factors * size, self.threshold)
            + ((1 - factors) * size) ** 2 / 2
        )
        return xp.where(costs[0] <= costs[1], factors[0], factors[1])

    def _shrunk(self, steps: Array, x: Element) -> Element:
        codes = array_of(x)
        return element_of(self.domain, codes * self._shrink(abs(codes), like(steps, codes)))

    def proximal(self, sigma: float | Element) -> FunctionOperator:
        """Return the proximal operator, a global minimiser; ``sigma`` may be an element."""
        steps = np.float64(positive("sigma", sigma)) if np.isscalar(sigma) else array_of(sigma).real
        return FunctionOperator(self.domain, partial(self._shrunk, steps))


class LogPenalty(_SmoothPenalty):
    """The sum of ``threshold^2 log(1 + |z / threshold|^2) / 2``. It is not convex.

    After a `ConvolutionOperator` it is ``ConvolutionalRegularizer(..., penalty="log")`` with
    ``alpha = threshold^2 / 2``.
    """

    _potential = POTENTIALS["log"]


class HyperbolaPenalty(_SmoothPenalty):
    """The sum of ``threshold^2 (sqrt(1 + |z / threshold|^2) - 1)``: a smooth Huber function.

    Examples
    --------
    >>> import odl
    >>> round(HyperbolaPenalty(odl.rn(2), 3.0)([0.0, 4.0]), 9)
    6.0
    """

    _potential = POTENTIALS["hyperbola"]

    def _conjugate(self, x: Element) -> float:
        ratios = abs(array_of(x)) / self.threshold
        xp = array_namespace(ratios)
        if float(xp.max(ratios)) > 1 + 10 * xp.finfo(ratios.dtype).eps:
            return math.inf
        values = ratios**2 / (1 + xp.sqrt(xp.clip(1 - ratios**2, min=0)))
        return self.threshold**2 * double_sum(times(values, self._weights))

    @property
    def convex_conj(self) -> Functional:
        """The sum of ``threshold^2 (1 - sqrt(1 - |z / threshold|^2))``; infinite beyond it."""
        return ClosedFormConjugate(self, self._conjugate)
