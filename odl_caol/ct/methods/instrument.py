"""What the scanner does to the line integrals, as a chain of parts with unknowns of their own."""

from typing import Protocol

from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.kernels.arrays import Array, double_sum, like


class Part(Protocol):
    """One effect on some views. All rays are ``(rows, views, cells)``, on the weights' device.

    Its unknowns are a further block of BPEG-M, whose update takes no projection. As with the codes,
    it is done within each gradient, so that they keep up with the image's momentum.
    """

    def update(self, rays: Array, data: Array) -> None:
        """Fit the unknowns, given the rays that reach this part."""

    def effect(self, rays: Array) -> Array:
        """Return the rays that leave it."""

    def transpose(self, slopes: Array) -> Array:
        """Turn a gradient by the rays that leave it into that by the rays that reach it."""

    def cost(self) -> float:
        """Return the prior's cost of the unknowns."""

    def describe(self) -> str:
        """Return a line for the record."""


class CellOffsets:
    """An offset b that all rays of a cell share, at the cost ``b^2 / (2 v)`` for its variance v."""

    def __init__(self, variances: NDArray, weights: Array) -> None:
        self._weights, self._variances = weights, like(variances[:, None], weights)
        self._gains = self._variances / (1 + self._variances * weights.sum(1)[:, None])
        self._offsets = 0 * self._gains

    def update(self, rays: Array, data: Array) -> None:
        self._offsets = self._gains * (self._weights * (data - rays)).sum(1)[:, None]

    def effect(self, rays: Array) -> Array:
        return rays + self._offsets

    def transpose(self, slopes: Array) -> Array:
        return slopes

    def cost(self) -> float:
        return double_sum(self._offsets**2 / (self._variances + (self._variances == 0))) / 2

    def describe(self) -> str:
        count, largest = int((self._variances > 0).sum()), float(abs(self._offsets).max())
        return f"offsets of {count} cells, up to {largest:.2g}"


def instrument_of(scan: Slab, weights: Array) -> tuple[Part, ...]:
    """Return the parts that a scan's corrections call for, on some views with these weights."""
    return () if scan.offset_variances is None else (CellOffsets(scan.offset_variances, weights),)
