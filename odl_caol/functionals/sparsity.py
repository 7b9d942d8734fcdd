"""The L0 norm."""

from functools import partial
from typing import Any

import numpy as np
import odl
from array_api_compat import array_namespace
from odl.functionals import Functional

from odl_caol.checking.values import non_negative
from odl_caol.kernels.arrays import double_sum, like, to_numpy
from odl_caol.spaces.elements import (
    Element,
    FunctionOperator,
    Space,
    array_of,
    element_of,
    own_weights,
    times,
    weights_of,
)


def _per_entry(name: str, values: Any, space: Space) -> Any:
    """Return an array for a tensor space, and a list of such values for a product space."""
    if isinstance(space, odl.ProductSpace):
        if hasattr(values, "space") and values in space:
            values = list(values.parts)
        elif not isinstance(values, list | tuple):
            values = to_numpy(array_of(values))
        shape = getattr(values, "shape", None)
        per_pixel = shape == space[0].shape and shape != (len(space),)
        if shape == () or per_pixel or len(values) != len(space):
            values = [values] * len(space)
        return [_per_entry(name, *part) for part in zip(values, space.spaces, strict=True)]
    array = non_negative(name, to_numpy(array_of(values)))
    if array.shape == space.shape[:1]:
        array = array.reshape(-1, *[1] * (space.ndim - 1))
    fits = zip(array.shape[::-1], space.shape[::-1], strict=False)
    if array.ndim > space.ndim or any(size not in (1, length) for size, length in fits):
        raise ValueError(
            f"{name} must be one number, one a filter or one a pixel of {space.shape}, got the "
            f"shape {array.shape}"
        )
    return array


def _count(x: Element, weights: Any) -> float:
    if isinstance(x.space, odl.ProductSpace):
        counts = [_count(*part) for part in zip(x.parts, weights, strict=True)]
        return float(np.sum(own_weights(x.space) * np.array(counts)))
    xp = array_namespace(x.data)
    return double_sum(times(xp.astype(x.data != 0, xp.float64), weights * weights_of(x.space)))


def _threshold(x: Element, weights: Any, sigma: Any) -> Element:
    if isinstance(x.space, odl.ProductSpace):
        parts = zip(x.parts, weights, sigma, strict=True)
        return x.space.element([_threshold(*part) for part in parts])
    limit = like(np.sqrt(2 * sigma * weights), x.data)
    return element_of(x.space, x.data * (abs(x.data) >= limit))


class L0Norm(Functional):
    """The weighted count of non-zero entries, measured as the space measures them.

    On a discretized space an entry counts with its cell's volume, as in ODL's ``L1Norm``. The
    proximal is therefore the hard threshold at ``sqrt(2 sigma weights)`` in every weighting.

    Parameters
    ----------
    space
        Any tensor, discretized or product space.
    weights
        One number, one a filter (the first axis or factor), one a pixel, or one an entry.
        ``sigma`` may take the same forms.

    Examples
    --------
    >>> L0Norm(odl.rn(3)).proximal(0.5)([0.9, 1.1, -2.0]).data.tolist()
    [0.0, 1.1, -2.0]
    """

    def __init__(self, space: Space, weights: Any = 1.0) -> None:
        super().__init__(space)
        self._weights = _per_entry("weights", weights, space)

    def _call(self, x: Element) -> float:
        return _count(x, self._weights)

    def proximal(self, sigma: Any) -> FunctionOperator:
        """Return the hard threshold for the step ``sigma``."""
        steps = _per_entry("sigma", sigma, self.domain)
        return FunctionOperator(
            self.domain, partial(_threshold, weights=self._weights, sigma=steps)
        )
