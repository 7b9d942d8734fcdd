"""The edge-preserving regularizer that the paper compares with."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.checking.values import positive
from odl_caol.functionals.proximal import IterativeProximal
from odl_caol.kernels.arrays import Array, double_sum, is_tensor, like, to_numpy
from odl_caol.kernels.runtime import compiled
from odl_caol.machine.devices import may_wait
from odl_caol.spaces.elements import (
    Element,
    FunctionOperator,
    Space,
    element_of,
    model_of,
    non_negative_map,
    times,
    weights_of,
)

_SIDES = {1: slice(1, None), 0: slice(None), -1: slice(None, -1)}


@compiled
def _add_slopes(
    flat: NDArray, root: NDArray, shift: int, factors: NDArray, delta: Any, gradient: NDArray
) -> None:
    """Add the slopes between each pixel and the one ``shift`` further on, a row at a time."""
    slopes = np.empty(len(factors), flat.dtype)
    for first in range(0, len(flat) - shift, len(factors)):
        count = min(len(factors), len(flat) - shift - first)
        here, there = slice(first, first + count), slice(first + shift, first + shift + count)
        near, far, near_root, far_root = flat[here], flat[there], root[here], root[there]
        for i in range(count):
            step = near[i] - far[i]
            slopes[i] = near_root[i] * far_root[i] * factors[i] * step / (abs(step) + delta)
        near, far = gradient[here], gradient[there]
        for i in range(count):
            near[i] += slopes[i]
        for i in range(count):
            far[i] -= slopes[i]


class EdgePreservingRegularizer(IterativeProximal):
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
        kappa = np.ones(space.shape) if kappa is None else non_negative_map("kappa", kappa)
        if kappa.shape != space.shape:
            raise ValueError(f"kappa must have the image's shape {space.shape}, got {kappa.shape}")
        xp, model = array_namespace(kappa), model_of(space).real
        root = xp.sqrt(kappa)
        if across_slices is not None and not is_tensor(root):  # a volume has no memory to spare
            root = root.astype(to_numpy(model).dtype, copy=False)
        self._mean_weight = float(np.mean(weights_of(space)))
        self._unweight = self._mean_weight / weights_of(space)
        self._root, self._neighbours = like(root.reshape(-1), model), []
        bound = xp.zeros(space.shape, dtype=root.dtype, device=root.device)
        strides = [math.prod(space.shape[axis + 1 :]) for axis in range(space.ndim)]
        for offset in itertools.product((-1, 0, 1), repeat=space.ndim):
            factor = 1 / (math.hypot(*offset) or 1)
            if across_slices is not None and offset[-1]:
                factor = 0.0 if any(offset[:-1]) else positive("across_slices", across_slices)
            here, there = (tuple(_SIDES[sign * step] for step in offset) for sign in (1, -1))
            if offset > (0,) * space.ndim and factor and 0 not in root[here].shape:
                # In the flat image, neighbours lie a fixed shift apart. The factors repeat along
                # the first axis, and are zero where that shift would wrap around an edge.
                factors = np.zeros(space.shape[1:])
                factors[there[1:]] = factor
                shift = int(np.dot(offset, strides))
                self._neighbours.append((shift, like(factors.ravel(), model)))
                weights = root[here] * root[there] * (2 * factor)
                bound[here] += weights
                bound[there] += weights
        self.curvature_bound = times(bound, self._unweight)
        self.grad_lipschitz = float(self.curvature_bound.max()) if may_wait() else math.nan

    def _pairs(self) -> Iterator[tuple[int, Array]]:
        """Yield each shift in the flat image, with the weights of its pairs."""
        for shift, factors in self._neighbours:
            near = (self._root.reshape(-1, len(factors)) * factors).reshape(-1)
            yield shift, near[:-shift] * self._root[shift:]

    @cached_property
    def _all_weights(self) -> Array:
        """A row for each shift, with zeros where a pixel has no such neighbour."""
        xp, root = array_namespace(self._root), self._root
        rows = xp.zeros((len(self._neighbours), len(root)), dtype=root.dtype, device=root.device)
        for row, (shift, weights) in zip(rows, self._pairs(), strict=True):
            row[:-shift] = weights
        return rows

    @cached_property
    def _partners(self) -> Array:
        """For each shift and pixel, the neighbour's index in the flat image."""
        xp, root = array_namespace(self._root), self._root
        pixels = xp.arange(len(root), dtype=xp.int32, device=root.device)
        return xp.concat([(pixels + shift) % len(root) for shift, _ in self._neighbours])

    def _all_slopes(self, flat: Array) -> Array:
        """Return a tensor's summed slopes in a few large operations, as a GPU likes them."""
        slopes = flat - flat.index_select(0, self._partners).view(-1, len(flat))
        slopes /= abs(slopes) + self.delta
        slopes *= self._all_weights
        return slopes.sum(0).index_add_(0, self._partners, slopes.view(-1), alpha=-1)

    def _call(self, x: Element) -> float:
        xp, flat, value = array_namespace(x.data), x.data.reshape(-1), 0.0
        for shift, weights in self._pairs():
            ratio = xp.abs(flat[:-shift] - flat[shift:]) / self.delta
            value += double_sum(weights * (ratio - xp.log1p(ratio)))
        return self._mean_weight * self.delta**2 * value

    def _gradient(self, x: Element) -> Element:
        flat = x.data.reshape(-1)
        if self._neighbours and is_tensor(flat):
            gradient = self._all_slopes(flat)
        else:
            gradient = array_namespace(flat).zeros_like(flat)
            for shift, factors in self._neighbours:
                delta = flat.real.dtype.type(self.delta)
                _add_slopes(flat, self._root, shift, factors, delta, gradient)
        gradient = gradient.reshape(self.domain.shape)
        return element_of(self.domain, times(gradient, self.delta * self._unweight))

    def _hessian(self, x: Element, direction: Element) -> Element:
        flat, change = x.data.reshape(-1), direction.data.reshape(-1)
        product = array_namespace(flat).zeros_like(flat)
        for shift, weights in self._pairs():
            curvatures = weights / (1 + abs(flat[:-shift] - flat[shift:]) / self.delta) ** 2
            slopes = curvatures * (change[:-shift] - change[shift:])
            product[:-shift] += slopes
            product[shift:] -= slopes
        return element_of(self.domain, times(product.reshape(self.domain.shape), self._unweight))

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient in the space's inner product."""
        return FunctionOperator(self.domain, self._gradient, self._hessian)
