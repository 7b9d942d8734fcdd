"""What the constraints on a filter bank have in common."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from odl.functionals import Functional

from odl_caol.kernels.arrays import to_numpy
from odl_caol.spaces.elements import (
    Element,
    FunctionOperator,
    Space,
    array_of,
    element_of,
    weights_of,
)


def filter_rows(x: Any) -> NDArray:
    """Return filters as a K x R matrix in double precision."""
    array = to_numpy(array_of(x))
    return array.reshape(len(array), -1).astype(np.result_type(array, np.float64))


class FilterFunctional(Functional):
    """A functional of filters, on a space of shape ``(K, *filter shape)``."""

    def __init__(self, space: Space) -> None:
        if len(space.shape) < 2:
            raise ValueError(f"the space needs the shape (K, *filter shape), got {space.shape}")
        super().__init__(space)
        self._count, self._taps = space.shape[0], math.prod(space.shape[1:])
        self._weights = np.broadcast_to(weights_of(space), space.shape).reshape(self._count, -1)
        self._tolerance = 1e-4 if array_of(space.zero()).real.itemsize == 4 else 1e-9

    def _element(self, rows: NDArray) -> Element:
        return element_of(self.domain, rows.reshape(self.domain.shape))


class FilterConstraint(FilterFunctional):
    """A functional of filters whose proximal is known in the metric of any R x R matrix."""

    def _minimize(
        self, matrix: NDArray, linear: NDArray, current: NDArray, weight: float
    ) -> NDArray:
        """Minimise ``sum_k d_k^H matrix d_k / 2 - Re linear_k^H d_k + self / weight``."""
        raise NotImplementedError

    def _nearest(self, rows: NDArray, weights: NDArray) -> NDArray:
        """Minimise ``sum(weights |D - rows|^2) / 2 + self``."""
        # Weights that differ between filters have no closed form: majorize them, and repeat.
        bound, current = weights.max(axis=0), rows
        for _ in range(1000):
            linear = bound * current - weights * (current - rows)
            previous, current = current, self._minimize(np.diag(bound), linear, current, 1.0)
            if self._is_exact(weights) or np.abs(current - previous).max() < 1e-13:
                break
        return current

    def _is_exact(self, weights: NDArray) -> bool:
        """Return whether one `_minimize` solves the proximal problem with these weights."""
        return bool((weights == weights[0]).all())

    def minimize_quadratic(self, matrix: NDArray, linear: Element, current: Element) -> Element:
        """Return the minimiser of ``<x, M x> / 2 - Re <linear, x> + self(x)``.

        ``M`` applies ``matrix`` to each filter. This is the step that `MatrixMajorizer` needs.
        """
        if np.ptp(self._weights) > 0:
            raise ValueError("a matrix majorizer needs a space with a constant weighting")
        weight = float(self._weights[0, 0])
        return self._element(
            self._minimize(matrix, filter_rows(linear), filter_rows(current), weight)
        )

    def _project(self, weights: NDArray, x: Element) -> Element:
        return self._element(self._nearest(filter_rows(x), weights))

    def proximal(self, sigma: float | Element) -> FunctionOperator:
        """Return the proximal operator; ``sigma`` is a number or an element."""
        weights = self._weights / (sigma if np.isscalar(sigma) else filter_rows(sigma).real)
        return FunctionOperator(self.domain, partial(self._project, weights))
