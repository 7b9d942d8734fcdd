"""The norm constraint and the diversity regularizer of (P2)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import positive
from odl_caol.functionals.filter_constraint import FilterConstraint, FilterFunctional, filter_rows
from odl_caol.functionals.tight_frame import fixed_rows
from odl_caol.spaces.elements import Element, FunctionOperator, Space


def minimize_on_sphere(matrix: NDArray, linear: NDArray, radius: float, hint: NDArray) -> NDArray:
    """Return the global minimiser of ``d^H matrix d / 2 - Re linear^H d`` with ``|d| = radius``.

    The multiplier solves the secular equation by the accelerated Newton method. It is measured
    from minus the lowest eigenvalue, so it may be negative. ``hint`` breaks the hard case's tie.
    """
    values, vectors = np.linalg.eigh(matrix)
    gaps, parts = values - values[0], vectors.conj().T @ linear / radius
    sizes = np.abs(parts)
    negligible = 1e-14 * max(np.abs(values).max(), sizes.max(), 1e-100)
    # No single term may exceed 1 at the root, and from its left Newton rises monotonically.
    shift = max((sizes - gaps).max(), negligible)
    for _ in range(100):
        terms = (sizes / (gaps + shift)) ** 2
        secular = terms.sum()
        if secular <= 1 + 1e-14:
            break
        shift += secular * (math.sqrt(secular) - 1) / (terms / (gaps + shift)).sum()
    unit = parts / (gaps + shift)
    if shift == negligible and secular < 1:
        # The hard case: the missing length goes along the lowest eigenvectors.
        lowest = gaps <= negligible
        unit[lowest] = 0
        direction = (vectors.conj().T @ hint) * lowest
        if not direction.any():
            direction[0] = 1
        missing = math.sqrt(max(1 - float(np.linalg.norm(unit)) ** 2, 0))
        unit = unit + missing * direction / np.linalg.norm(direction)
    return vectors @ unit * (radius / np.linalg.norm(unit))


def _gram_error(rows: NDArray) -> NDArray:
    return rows @ rows.conj().T - np.eye(len(rows)) / rows.shape[1]


class FilterDiversity(FilterFunctional):
    """The paper's ``g_div(D) = ||D^H D - I / R||_F^2``, on a space ``(K, *filter shape)``.

    Examples
    --------
    >>> import odl
    >>> round(FilterDiversity(odl.rn((2, 2)))([[0.5, 0.5], [0.5, 0.5]]), 9)
    0.5
    """

    def _call(self, x: Element) -> float:
        return float(np.linalg.norm(_gram_error(filter_rows(x))) ** 2)

    def _gradient(self, x: Element) -> Element:
        rows = filter_rows(x)
        return self._element(4 * _gram_error(rows) @ rows / self._weights)

    def _hessian(self, x: Element, direction: Element) -> Element:
        rows, change = filter_rows(x), filter_rows(direction)
        cross = change @ rows.conj().T
        product = _gram_error(rows) @ change + (cross + cross.conj().T) @ rows
        return self._element(4 * product / self._weights)

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient in the space's inner product."""
        return FunctionOperator(self.domain, self._gradient, self._hessian)


class IndicatorFilterNorm(FilterConstraint):
    """Zero where every filter has the squared norm ``1 / R``, else infinite.

    With ``diversity=beta`` it adds ``beta g_div / 2`` on that set: all that (P2) asks of the
    filters. Filters are then updated one after another, each to its global minimum;
    `minimize_quadratic` makes one such pass, and the proximal repeats it to a stationary point.
    ``fixed`` holds filters that the bank must begin with.
    """

    def __init__(self, space: Space, diversity: float = 0.0, fixed: Any = None) -> None:
        super().__init__(space)
        self._beta = positive("diversity", diversity, or_zero=True)
        self._fixed = fixed_rows(space, fixed)
        if self._norm_error(self._fixed) > 1e-5:
            raise ValueError(
                f"under (P2) each fixed filter needs the squared norm 1 / {self._taps}"
            )

    def _norm_error(self, rows: NDArray) -> float:
        return np.abs(self._taps * np.linalg.norm(rows, axis=1) ** 2 - 1).max(initial=0)

    def _call(self, x: Element) -> float:
        rows, held = filter_rows(x), len(self._fixed)
        moved = np.abs(rows[:held] - self._fixed).max(initial=0)
        if max(moved, self._norm_error(rows[held:])) > self._tolerance:
            return np.inf
        return self._beta / 2 * float(np.linalg.norm(_gram_error(rows)) ** 2)

    def _is_exact(self, weights: NDArray) -> bool:
        return self._beta == 0 and super()._is_exact(weights)

    def _minimize(
        self, matrix: NDArray, linear: NDArray, current: NDArray, weight: float
    ) -> NDArray:
        rows = np.concatenate([self._fixed, current[len(self._fixed) :]])
        for k in range(len(self._fixed), self._count):
            others = np.delete(rows, k, axis=0)
            # Each pair of filters counts twice in g_div.
            quadratic = matrix + 2 * self._beta / weight * others.T @ others.conj()
            rows[k] = minimize_on_sphere(quadratic, linear[k], self._taps**-0.5, rows[k])
        return rows
