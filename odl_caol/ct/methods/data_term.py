"""The data term of CT."""

import numpy as np
import odl
from odl.functionals import Functional

from odl_caol._spaces import Element, FunctionOperator, element_of
from odl_caol.ct.methods.instrument import Part
from odl_caol.kernels.arrays import Array, double_sum, like
from odl_caol.operators.resampling import interpolation_matrix


class DataTerm(Functional):
    """``min_theta ||instrument(theta, A x) - y||_W^2 / 2 + cost(theta)``, in plain sums."""

    def __init__(
        self, operator: odl.Operator, data: Array, weights: Array, instrument: tuple[Part, ...] = ()
    ) -> None:
        super().__init__(operator.domain)
        self.operator, self.data, self.weights, self.instrument = (
            operator,
            data,
            weights,
            instrument,
        )

    def misfit(self, rays: Array, data: Array) -> Array:
        """Fit the instrument to the data, and return by how much its readings exceed them."""
        for part in self.instrument:
            part.update(rays, data)
            rays = part.effect(rays)
        return rays - data

    def smeared(self, rays: Array) -> Array:
        """Return the projector's adjoint of some rays."""
        return self.operator.adjoint(element_of(self.operator.range, rays)).data

    def _slopes(self, rays: Array) -> Array:
        return self.weights * self.misfit(rays, self.data)

    def _call(self, x: Element) -> float:
        squares = self.weights * self.misfit(self.operator(x).data, self.data) ** 2
        return double_sum(squares) / 2 + sum(part.cost() for part in self.instrument)

    def _gradient(self, x: Element) -> Element:
        slopes = self._slopes(self.operator(x).data)
        for part in reversed(self.instrument):
            slopes = part.transpose(slopes)
        return element_of(self.domain, self.smeared(slopes))

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient."""
        return FunctionOperator(self.domain, self._gradient)


class DiscountedTerm(DataTerm):
    """A data term without a share of each view's weighted local means, which join some knots."""

    def __init__(self, term: DataTerm, knots: int, share: float) -> None:
        super().__init__(term.operator, term.data, term.weights, term.instrument)
        places = np.linspace(0, knots - 1, self.data.shape[-1])
        self._hats = like(interpolation_matrix(places, knots).toarray(), self.data)
        totals = self.weights @ self._hats
        self._shares = share / (totals + (totals == 0))

    def _slopes(self, rays: Array) -> Array:
        means = (self._shares * (super()._slopes(rays) @ self._hats)) @ self._hats.T
        return self.weights * self.misfit(rays, self.data + means)

    def _call(self, x: Element) -> float:
        rays = self.operator(x).data
        return double_sum((rays - self.data) * self._slopes(rays)) / 2
