"""Image recovery with a learned regularizer, for any linear forward model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import odl

from odl_caol._checks import finite, one_of, positive
from odl_caol._spaces import Element, Space, array_of, element_of, own_weights, weights_of
from odl_caol.functionals.least_squares import WeightedLeastSquares
from odl_caol.functionals.regularizer import ConvolutionalRegularizer
from odl_caol.functionals.smooth import smooth_sum
from odl_caol.kernels.arrays import to_numpy
from odl_caol.kernels.runtime import single_threaded_blas
from odl_caol.solvers.bpegm import Block, History, bpegm


@dataclass(frozen=True)
class Recovery:
    """The result of `recover`: an element of the operator's domain, and the solver's history."""

    image: Element
    history: History


def _inverse_weights(space: Space) -> Element:
    if isinstance(space, odl.ProductSpace):
        factors = np.broadcast_to(own_weights(space), len(space)).tolist()
        pairs = zip(space.spaces, factors, strict=True)
        return space.element([_inverse_weights(part) / factor for part, factor in pairs])
    return element_of(space, np.ones(space.shape) / weights_of(space))


def plain_least_squares(operator: Any, data: Any, weights: Any) -> WeightedLeastSquares:
    """Return ``sum_i weights_i |(A x - y)_i|^2 / 2``, whatever the weighting of the range."""
    data_fit = WeightedLeastSquares(operator, data, weights)
    data_fit.weights = data_fit.weights * _inverse_weights(operator.range)
    return data_fit


def _data_bound(data_fit: WeightedLeastSquares, majorizer: Any) -> Any:
    if majorizer is None:
        return data_fit.grad_lipschitz
    if not isinstance(majorizer, str):
        return to_numpy(array_of(majorizer))
    one_of("majorizer", majorizer, ["diagonal"])
    bound = to_numpy(data_fit.diagonal_majorizer().data).real
    if bound.min() < -1e-4 * bound.max() or not data_fit.domain.is_real:
        raise ValueError("majorizer='diagonal' needs a real operator without negative entries")
    return bound.clip(0)


def recover(
    operator: Any,
    data: Any,
    filters: Any,
    *,
    alpha: Any,
    gamma: float,
    weights: Any = 1.0,
    constraint: Any = None,
    psi: Any = None,
    penalty: str = "l0",
    boundary: str = "circular",
    majorizer: Any = None,
    initial: Any = None,
    iterations: int = 100,
    tolerance: float = 0.0,
    momentum: bool = True,
    callback: Callable[[Element], Any] | None = None,
) -> Recovery:
    """Solve ``min_{x in X} ||y - A x||_W^2 / 2 + gamma g(x)``: the paper's (B1) and (P3).

    All sums are plain sums over entries, so the parameters mean what they mean in the paper in
    any weighting. Signals may have any dimension, and be real or complex.

    Parameters
    ----------
    operator, data, weights
        Any linear ODL operator A, the measurements y, and their inverse variances.
    filters, alpha, psi, penalty, boundary
        The `ConvolutionalRegularizer` g.
    gamma
        The regularizer's weight.
    constraint
        The set X: an ODL functional with a proximal, or a pair ``(lower, upper)`` of bounds, each
        of which may be None.
    majorizer
        A bound on ``A* W A``: a number, an array, or ``"diagonal"`` for ``A* W A 1``, which is
        sharper but needs an A without negative entries, as in CT. Default: the power method.
    initial
        The start; by default one gradient step from zero. With ``"l0"`` it matters.
    momentum
        False gives the paper's iteration, under which the cost never rises.
    """
    data_fit = plain_least_squares(operator, data, weights)
    space = operator.domain
    scale = positive("gamma", gamma) / weights_of(space)
    regularizer = ConvolutionalRegularizer(
        space, filters, alpha, boundary, psi=psi, penalty=penalty, weights=scale
    )
    if isinstance(constraint, tuple | list):
        if not space.is_real:
            raise ValueError(f"the bounds {constraint} need a real space, got {space.dtype}")
        constraint = odl.functionals.IndicatorBox(space, *constraint)
    with single_threaded_blas():
        bound = _data_bound(data_fit, majorizer)
        curvature = bound + regularizer.curvature_bound
        if constraint is not None and not isinstance(constraint, odl.functionals.IndicatorBox):
            curvature = np.max(curvature)  # only a box is known to be separable
        if initial is None:
            steps = np.ones(space.shape) / np.maximum(bound, 1e-3 * np.max(bound) or 1)
            x = -element_of(space, steps) * data_fit.gradient(space.zero())
        else:
            start = finite("initial", to_numpy(array_of(initial)))
            if start.shape != space.shape:
                raise ValueError(f"initial must have the shape {space.shape}, got {start.shape}")
            x = element_of(space, start.copy())
        if constraint is not None:
            x = constraint.proximal(1.0)(x)
        extrapolation = "nesterov" if momentum else "bounded"
        block = Block(
            x, smooth_sum(data_fit, regularizer), constraint, curvature, extrapolation=extrapolation
        )
        return Recovery(x, bpegm(block, iterations, tolerance=tolerance, callback=callback))
