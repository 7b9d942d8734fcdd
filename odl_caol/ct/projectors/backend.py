"""What our projector back ends share: the interface that ODL's ``RayTransform`` calls."""

from collections.abc import Callable
from functools import cached_property

from array_api_compat import array_namespace
from odl.applications import tomo

from odl_caol.kernels.arrays import Array, is_complex, like
from odl_caol.spaces.elements import ArrayOperator, Element, Space


def rows_first(rays: Array) -> Array:
    """Turn ODL's [view, cell, row], whose rows go up, into ``(rows, views, cells)``."""
    xp = array_namespace(rays)
    return xp.flip(xp.moveaxis(rays, 2, 0), axis=0)


def rows_last(rays: Array) -> Array:
    """Undo `rows_first`."""
    xp = array_namespace(rays)
    return xp.moveaxis(xp.flip(rays, axis=0), 0, 2)


def _by_parts(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def apply(array: Array) -> Array:
        real = like(function(array.real), array)
        return real + 1j * like(function(array.imag), array) if is_complex(array) else real

    return apply


class Backend:
    """A subclass supplies a real matrix and its transpose; weights and data types are done here."""

    def __init__(self, geometry: tomo.Geometry, vol_space: Space, proj_space: Space) -> None:
        self.geometry, self.vol_space, self.proj_space = geometry, vol_space, proj_space

    def project(self, image: Array) -> Array:
        """Apply the matrix to a real array."""
        raise NotImplementedError

    def back_project(self, sinogram: Array) -> Array:
        """Apply the transpose to a real array."""
        raise NotImplementedError

    @cached_property
    def _operator(self) -> ArrayOperator:
        pair = _by_parts(self.project), _by_parts(self.back_project)
        return ArrayOperator(self.vol_space, self.proj_space, *pair)

    def call_forward(self, x: Element, out: Element = None) -> Element:
        """Project."""
        return self._operator(x, out=out)

    def call_backward(self, x: Element, out: Element = None) -> Element:
        """Apply the adjoint."""
        return self._operator.adjoint(x, out=out)
