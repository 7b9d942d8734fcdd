"""Potentials of a code's size t, each about ``t^2 / 2`` below a threshold and flatter above it.

For all of them ``weight = derivative / t`` falls from 1. Hence the parabola of curvature 1 that
touches a potential anywhere lies above it, which makes 1 a valid majorizer.
"""

from array_api_compat import array_namespace

from odl_caol.kernels.arrays import Array


class Potential:
    """A potential of sizes and thresholds that broadcast against each other."""

    def value(self, size: Array, threshold: Array) -> Array:
        """Return the potential."""
        raise NotImplementedError

    def weight(self, size: Array, threshold: Array) -> Array:
        """Return the derivative divided by the size."""
        raise NotImplementedError

    def curvature(self, size: Array, threshold: Array) -> Array:
        """Return the second derivative."""
        raise NotImplementedError


class TruncatedQuadratic(Potential):
    """``min(t, threshold)^2 / 2``: what the L0 norm leaves when the code is minimised out."""

    def value(self, size: Array, threshold: Array) -> Array:
        return array_namespace(size).minimum(size, threshold) ** 2 / 2

    def weight(self, size: Array, threshold: Array) -> Array:
        return array_namespace(size).astype(size < threshold, size.dtype)


class Log(Potential):
    """``threshold^2 log(1 + (t / threshold)^2) / 2``: smooth, and not convex."""

    def value(self, size: Array, threshold: Array) -> Array:
        return threshold**2 * array_namespace(size).log1p((size / threshold) ** 2) / 2

    def weight(self, size: Array, threshold: Array) -> Array:
        return 1 / (1 + (size / threshold) ** 2)

    def curvature(self, size: Array, threshold: Array) -> Array:
        weight = self.weight(size, threshold)
        return weight * (2 * weight - 1)


class Hyperbola(Potential):
    """``threshold^2 (sqrt(1 + (t / threshold)^2) - 1)``: a smooth, convex Huber function."""

    def value(self, size: Array, threshold: Array) -> Array:
        return size**2 / (1 + 1 / self.weight(size, threshold))

    def weight(self, size: Array, threshold: Array) -> Array:
        return 1 / array_namespace(size).sqrt(1 + (size / threshold) ** 2)

    def curvature(self, size: Array, threshold: Array) -> Array:
        weight = self.weight(size, threshold)
        return weight * weight * weight


POTENTIALS = {"l0": TruncatedQuadratic(), "log": Log(), "hyperbola": Hyperbola()}
