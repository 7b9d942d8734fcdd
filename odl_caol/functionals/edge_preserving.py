"""The edge-preserving regularizer that the paper compares with."""

import itertools
import math
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from odl.functionals import Functional

from odl_caol._checks import non_negative, positive
from odl_caol._spaces import (
    Element,
    FunctionOperator,
    Space,
    array_of,
    element_of,
    times,
    weights_of,
)
from odl_caol.kernels.arrays import Array, double_sum, is_tensor, like, to_numpy
from odl_caol.kernels.runtime import compiled

_SIDES = {1: slice(1, None), 0: slice(None), -1: slice(None, -1)}


@compiled
def _slopes(here: Array, there: Array, weights: Array, delta: Any) -> Array:
    slopes = np.empty_like(here)
    for i in range(len(here)):
        step = here[i] - there[i]
        slopes[i] = weights[i] * step / (abs(step) + delta)
    return slopes


class EdgePreservingRegularizer(Functional):
    """The sum over neighbouring pixels of ``sqrt(kappa_j kappa_k) / distance * phi(x_j - x_k)``.

    The potential is ``phi(t) = delta^2 (|t / delta| - log(1 + |t / delta|))``, a pixel has 8
    neighbours in 2-D, and the sum carries the space's mean weight. It is convex.
    ``curvature_bound`` is a diagonal majorizer.

    With ``across_slices``, the last axis counts the slices of a volume. A voxel then has its 8
    neighbours in the slice, and one in each next slice, whose pair gets that factor.
    """

    def __init__(
        self, space: Space, delta: float, kappa: Any = None, *, across_slices: float | None = None
    ) -> None:
        super().__init__(space)
        self.delta = positive("delta", delta)
        kappa = np.ones(space.shape) if kappa is None else to_numpy(array_of(kappa))
        if kappa.shape != space.shape:
            raise ValueError(f"kappa must have the image's shape {space.shape}, got {kappa.shape}")
        root, model = np.sqrt(non_negative("kappa", kappa)), space.zero().data[:0]
        if across_slices is not None:  # a volume has no memory to spare
            root = root.astype(to_numpy(model).real.dtype)
        self._mean_weight = float(np.mean(weights_of(space)))
        self._unweight = self._mean_weight / weights_of(space)
        self._pairs = []
        bound = np.zeros_like(root, order="C")
        for offset in itertools.product((-1, 0, 1), repeat=space.ndim):
            factor = 1.0
            if across_slices is not None and offset[-1]:
                factor = 0.0 if any(offset[:-1]) else positive("across_slices", across_slices)
            if offset > (0,) * space.ndim and factor:
                here, there = (tuple(_SIDES[sign * step] for step in offset) for sign in (1, -1))
                weights = root[here] * root[there] * (factor / math.hypot(*offset))
                # In the flat image, neighbours lie a fixed shift apart.
                spread = np.zeros_like(bound)
                spread[there] = weights
                shift = int(np.dot(offset, spread.strides)) // spread.itemsize
                if weights.size:
                    self._pairs.append((shift, like(spread.ravel()[:-shift], model)))
                bound[here] += 2 * weights
                bound[there] += 2 * weights
        self.curvature_bound = bound * self._unweight
        self.grad_lipschitz = float(self.curvature_bound.max())

    def _call(self, x: Element) -> float:
        xp, flat, value = array_namespace(x.data), x.data.reshape(-1), 0.0
        for shift, weights in self._pairs:
            ratio = xp.abs(flat[:-shift] - flat[shift:]) / self.delta
            value += double_sum(weights * (ratio - xp.log1p(ratio)))
        return self._mean_weight * self.delta**2 * value

    def _gradient(self, x: Element) -> Element:
        flat = x.data.reshape(-1)
        gradient = array_namespace(flat).zeros_like(flat)
        for shift, weights in self._pairs:
            here, there = flat[:-shift], flat[shift:]
            if is_tensor(flat):
                slopes = weights * (here - there) / (abs(here - there) + self.delta)
            else:
                slopes = _slopes(here, there, weights, weights.dtype.type(self.delta))
            gradient[:-shift] += slopes
            gradient[shift:] -= slopes
        gradient = gradient.reshape(self.domain.shape)
        return element_of(self.domain, times(gradient, self.delta * self._unweight))

    def _hessian(self, x: Element, direction: Element) -> Element:
        flat, change = x.data.reshape(-1), direction.data.reshape(-1)
        product = array_namespace(flat).zeros_like(flat)
        for shift, weights in self._pairs:
            curvatures = weights / (1 + abs(flat[:-shift] - flat[shift:]) / self.delta) ** 2
            slopes = curvatures * (change[:-shift] - change[shift:])
            product[:-shift] += slopes
            product[shift:] -= slopes
        return element_of(self.domain, times(product.reshape(self.domain.shape), self._unweight))

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient in the space's inner product."""
        return FunctionOperator(self.domain, self._gradient, self._hessian)
