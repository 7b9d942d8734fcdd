"""Convex conjugates that can be evaluated."""

from collections.abc import Callable

from odl.functionals import Functional
from odl.functionals.functional import FunctionalDefaultConvexConjugate

from odl_caol.spaces.elements import Element


class ClosedFormConjugate(FunctionalDefaultConvexConjugate):
    """ODL's conjugate, which has its proximal by Moreau's identity, with a value as well."""

    def __init__(self, functional: Functional, value: Callable[[Element], float]) -> None:
        super().__init__(functional)
        self._value = value

    def _call(self, x: Element) -> float:
        return self._value(x)
