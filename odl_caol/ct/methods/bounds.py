"""The values that an image may take: the set X of the paper."""

import math
from collections.abc import Callable

import numpy as np
import odl
from array_api_compat import array_namespace

from odl_caol.ct.data.setup import Image
from odl_caol.ct.geometry.grids import Grid
from odl_caol.kernels.arrays import Array, like
from odl_caol.spaces.elements import Element, Space, element_of, model_of


def _limits(image: Image) -> tuple[float, float]:
    return 0.0 if image.nonnegative else -math.inf, image.maximum or math.inf


def bounded(picture: Array, image: Image, grid: Grid) -> Array:
    """Return the nearest picture on ``grid`` that an ``image`` allows."""
    picture = array_namespace(picture).clip(picture, *_limits(image))
    return picture if image.support is None else picture * like(image.support.on(grid), picture)


class Bounds(odl.functionals.IndicatorBox):
    """Those of a scan on a grid. ODL's own proximal makes a class, and waits, at each step."""

    def __init__(self, space: Space, image: Image, grid: Grid) -> None:
        super().__init__(space, *_limits(image))
        mask = image.support and np.ascontiguousarray(grid.to_odl(image.support.on(grid)))
        self._mask = None if mask is None else like(mask, model_of(space))

    def nearest(self, x: Element) -> Element:
        """Return the nearest image within them."""
        values = x.data.clip(self.lower, None if self.upper == math.inf else self.upper)
        return element_of(x.space, values if self._mask is None else values * self._mask)

    @property
    def proximal(self) -> Callable[[object], Callable[[Element], Element]]:
        return lambda _: self.nearest
