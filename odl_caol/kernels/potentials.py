"""Potentials of a code's size t, each about ``t^2 / 2`` below a threshold and flatter above it.

For all of them ``weight = derivative / t`` falls from 1. Hence the parabola of curvature 1 that
touches a potential anywhere lies above it, which makes 1 a valid majorizer.
"""

from array_api_compat import array_namespace

from odl_caol.kernels.arrays import Array, is_complex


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

    def hessian(self, codes: Array, threshold: Array, change: Array) -> Array:
        """Apply the second derivative at real or complex ``codes`` to a change of them."""
        xp, size = array_namespace(codes), abs(codes)
        if not is_complex(codes):
            return self.curvature(size, threshold) * change
        # Across a complex code's direction, the curvature is the weight.
        unit = codes / xp.where(size > 0, size, xp.ones_like(size))
        radial = unit * xp.real(xp.conj(unit) * change)
        across = self.weight(size, threshold) * (change - radial)
        return self.curvature(size, threshold) * radial + across


class TruncatedQuadratic(Potential):
    """``min(t, threshold)^2 / 2``: what the L0 norm leaves when the code is minimised out."""

    def value(self, size: Array, threshold: Array) -> Array:
        return array_namespace(size).minimum(size, threshold) ** 2 / 2

    def weight(self, size: Array, threshold: Array) -> Array:
        return array_namespace(size).astype(size < threshold, size.dtype)

    curvature = weight  # except at the threshold itself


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
