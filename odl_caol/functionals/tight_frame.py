"""The orthogonality constraint of (P1)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.filters.bank import as_bank, is_tight
from odl_caol.filters.starts import polar_factor
from odl_caol.functionals.filter_constraint import FilterConstraint, filter_rows
from odl_caol.spaces.elements import Element, Space


def fixed_rows(space: Space, fixed: Any) -> NDArray:
    """Return the filters to hold fixed as rows, if they fit the space of the whole bank."""
    if fixed is None:
        return filter_rows(space.zero())[:0]
    bank = as_bank(fixed)
    if bank.filter_shape != space.shape[1:] or len(bank) >= space.shape[0]:
        raise ValueError(
            f"fixed must hold fewer than {space.shape[0]} filters of shape {space.shape[1:]}, got "
            f"the shape {bank.kernels.shape}"
        )
    if np.iscomplexobj(bank.kernels) and space.is_real:
        raise ValueError("fixed holds complex filters, but the images are real")
    return filter_rows(bank.kernels)


class IndicatorTightFrame(FilterConstraint):
    """Zero where ``D D^H = I / R``, else infinite; its proximal is the Procrustes solution.

    Parameters
    ----------
    space
        A space of shape ``(K, *filter shape)``, with K >= R. If its weights differ between
        filters, the proximal is iterated to a stationary point.
    fixed
        Filters that the bank must begin with; the rest complete the tight frame.

    Examples
    --------
    >>> import odl
    >>> constraint = IndicatorTightFrame(odl.rn((2, 2)))
    >>> constraint(constraint.proximal(1.0)([[1.0, 2.0], [3.0, 4.0]]))
    0.0
    """

    def __init__(self, space: Space, fixed: Any = None) -> None:
        super().__init__(space)
        if self._count < self._taps:
            raise ValueError(
                f"a tight frame (P1) needs at least as many filters as taps, got K = {self._count} "
                f"< R = {self._taps}. Use more filters, or (P2) with a diversity weight."
            )
        self._fixed = fixed_rows(space, fixed)
        remainder = np.eye(self._taps) - self._taps * self._fixed.conj().T @ self._fixed
        values, vectors = np.linalg.eigh(remainder)
        if values[0] < -1e-6:
            raise ValueError(
                "the fixed filters hold more energy than a tight frame allows: divide them by "
                f"{np.sqrt(1 - values[0]):.6g} or more"
            )
        # The free filters are an isometry times this square root of what the fixed ones leave.
        self._root = (vectors * np.sqrt(np.abs(values) / self._taps))[:, values > 1e-6].conj().T
        if len(self._fixed) + len(self._root) > self._count:
            raise ValueError(
                f"completing these fixed filters to a tight frame takes num_filters >= "
                f"{len(self._fixed) + len(self._root)}, got {self._count}. With K = R they must be "
                "orthogonal, each of squared norm 1 / R."
            )

    def _call(self, x: Element) -> float:
        rows = filter_rows(x)
        held = np.allclose(rows[: len(self._fixed)], self._fixed, rtol=0, atol=self._tolerance)
        # Fixed filters stored in single precision are complete only to that precision.
        tolerance = max(self._tolerance, 1e-6 * len(self._fixed))
        return 0.0 if held and is_tight(rows, tolerance) else np.inf

    def _minimize(
        self, matrix: NDArray, linear: NDArray, current: NDArray, weight: float
    ) -> NDArray:
        # The quadratic term is the same for every tight frame.
        free, back = slice(len(self._fixed), None), self._root.conj().T
        isometry = polar_factor(linear[free] @ back, current[free] @ back)
        return np.concatenate([self._fixed, isometry @ self._root])
