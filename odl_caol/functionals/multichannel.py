"""A regularizer whose filters reach across an image's channels."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from odl.functionals import Functional

from odl_caol.checking.values import finite
from odl_caol.functionals.proximal import IterativeProximal
from odl_caol.kernels.arrays import Array, like
from odl_caol.machine.devices import may_wait
from odl_caol.spaces.elements import (
    Element,
    FunctionOperator,
    Space,
    array_of,
    element_of,
    model_of,
    times,
    weights_of,
)


def _mixed(matrix: Array, channels: Array) -> Array:
    """Return the sums ``matrix[m, c] * channels[c]`` over c, in the library of the channels."""
    flat = like(matrix, channels) @ channels.reshape(len(channels), -1)
    return flat.reshape(-1, *channels.shape[1:])


class MultichannelRegularizer(IterativeProximal):
    """``sum_m g_m(sum_c u[m, c] x_c)``, for the channels ``x_c`` of one image.

    If ``g_m`` has the spatial filters ``d_k``, this has the filters ``u[m, c] d_k``, which reach
    across colours, energies, moments or the views of a light field.

    Parameters
    ----------
    space
        The product space ``image_space ** C``, or a space whose first axis counts the channels.
    filters
        The real matrix u of the shape ``(M, C)``, as from `learn_channel_filters`.
    regularizers
        The M functionals ``g_m`` on the space of one channel, or one for all. Each needs a
        ``curvature_bound``, as a `ConvolutionalRegularizer` has.

    Examples
    --------
    >>> import odl, odl_caol
    >>> line = odl.rn(4)
    >>> steps = odl_caol.ConvolutionalRegularizer(line, [[1.0, -1.0]], alpha=100.0)
    >>> difference = MultichannelRegularizer(line**2, [[1.0, -1.0]], steps)
    >>> difference([[0, 0, 5, 5], [1, 1, 6, 6]]), difference([[0, 0, 5, 5], [0, 0, 3, 3]])
    (0.0, 4.0)
    """

    def __init__(
        self, space: Space, filters: Any, regularizers: Functional | Sequence[Functional]
    ) -> None:
        super().__init__(space)
        self.filters = finite("filters", filters, real=True).astype(np.float64)
        weights = weights_of(space)  # it refuses a product of unequal spaces
        if self.filters.ndim != 2 or self.filters.shape[1] != space.shape[0]:
            raise ValueError(
                f"filters must have a column for each of the {space.shape[0]} channels, got the "
                f"shape {self.filters.shape}"
            )
        count = len(self.filters)
        is_one = isinstance(regularizers, Functional)
        self.regularizers: list[Any] = [regularizers] * count if is_one else list(regularizers)
        if len(self.regularizers) != count:
            raise ValueError(
                f"{count} filters need as many regularizers, got {len(self.regularizers)}"
            )
        self._part = self.regularizers[0].domain
        for one in self.regularizers:
            if one.domain != self._part or one.domain.shape != tuple(space.shape[1:]):
                raise ValueError(f"a regularizer on {one.domain} fits no channel of {space}")
            if not hasattr(one, "curvature_bound"):
                raise TypeError(f"a regularizer needs a curvature_bound, got {type(one).__name__}")
        self._unweight = weights_of(self._part) / weights
        self._matrix = like(self.filters, model_of(self._part))
        self.grad_lipschitz = float(self.curvature_bound.max()) if may_wait() else np.nan

    @cached_property
    def curvature_bound(self) -> Array:
        """A diagonal majorizer, of the shape of the `domain`.

        By Cauchy and Schwarz, a filter's curvature is shared among its channels. The shares are in
        each channel's own scale, so that the bound is as sharp in any units.
        """
        model = model_of(self._part).real
        xp, sizes = array_namespace(model), like(abs(self.filters), model)
        bounds = [like(one.curvature_bound, model) for one in self.regularizers]
        scales = (xp.stack([one.mean() for one in bounds]) @ sizes**2 + 1e-30) ** -0.5
        shares = sizes * (sizes @ scales)[:, None] / scales
        total = xp.zeros(self.domain.shape, dtype=model.dtype, device=model.device)
        for term, channel in np.argwhere(self.filters).tolist():
            total[channel] += shares[term, channel] * bounds[term]
        return times(total, self._unweight)

    def _components(self, x: Element) -> list[Element]:
        return [element_of(self._part, one) for one in _mixed(self._matrix, array_of(x))]

    def _joined(self, parts: list[Element]) -> Element:
        stack = array_namespace(parts[0].data).stack([one.data for one in parts])
        return element_of(self.domain, times(_mixed(self._matrix.T, stack), self._unweight))

    def _call(self, x: Element) -> float:
        return sum(one(y) for one, y in zip(self.regularizers, self._components(x), strict=True))

    def _gradient(self, x: Element) -> Element:
        pairs = zip(self.regularizers, self._components(x), strict=True)
        return self._joined([one.gradient(y) for one, y in pairs])

    def _hessian(self, x: Element, direction: Element) -> Element:
        parts = zip(self.regularizers, *map(self._components, (x, direction)), strict=True)
        return self._joined([one.gradient.derivative(y)(change) for one, y, change in parts])

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient in the space's inner product."""
        return FunctionOperator(self.domain, self._gradient, self._hessian)
