"""Majorizers: the metrics in which BPEG-M takes its steps."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import odl
import scipy.linalg
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.checking.values import finite, positive
from odl_caol.kernels.arrays import Array, like, to_numpy
from odl_caol.spaces.elements import Element, Space, array_of, element_of, non_negative_map


class Majorizer(Protocol):
    """A self-adjoint M with ``f(x) <= f(y) + <grad f(y), x - y> + <x - y, M (x - y)> / 2``."""

    def apply(self, x: Element, power: float = 1.0) -> Element:
        """Return ``M^power x``."""

    def step(self, point: Element, gradient: Element, penalty: Any, lam: float) -> Element:
        """Return the proximal of ``penalty`` in the metric ``lam M`` at the gradient step."""


class ScalarMajorizer:
    """A multiple of the identity, such as a Lipschitz constant. Any proximal works with it."""

    def __init__(self, constant: float) -> None:
        self.constant = positive("a scalar majorizer", constant)

    def apply(self, x: Element, power: float = 1.0) -> Element:
        """Return ``M^power x``."""
        return self.constant**power * x

    def step(self, point: Element, gradient: Element, penalty: Any, lam: float) -> Element:
        """Return the proximal gradient step."""
        size = 1 / (lam * self.constant)
        moved = point - size * gradient
        return moved if penalty is None else penalty.proximal(size)(moved)


class DiagonalMajorizer:
    """A curvature for each entry of ``space``. Entries of zero curvature take no gradient step.

    The penalty must be separable, with a proximal that takes an element as its step: ODL's box
    constraints and ``L1Norm`` are, and so is `L0Norm`.
    """

    def __init__(self, space: Space, diagonal: Any) -> None:
        values = non_negative_map("a diagonal majorizer", array_of(diagonal).real)
        if values.shape != space.shape:
            raise ValueError(f"the diagonal needs the shape {space.shape}, got {values.shape}")
        self._space = space
        # A step needs only the inverse, and a volume has no memory to spare.
        top = values.max()
        inverse = array_namespace(values).where(values == 0, top + (top == 0), values) ** -1.0
        self._powers = {-1.0: element_of(space, inverse)}

    def _power(self, power: float) -> Element:
        if power not in self._powers:
            inverse = array_of(self._powers[-1.0]).real
            self._powers[power] = element_of(self._space, inverse**-power)
        return self._powers[power]

    def apply(self, x: Element, power: float = 1.0) -> Element:
        """Return ``M^power x``."""
        return element_of(self._space, array_of(self._power(power)) * array_of(x))

    def step(self, point: Element, gradient: Element, penalty: Any, lam: float) -> Element:
        """Return the proximal gradient step."""
        sizes = self._power(-1.0) if lam == 1 else self._power(-1.0) / lam
        moved = element_of(self._space, array_of(point) - array_of(sizes) * array_of(gradient))
        return moved if penalty is None else penalty.proximal(sizes)(moved)


class MatrixMajorizer:
    """One positive semidefinite matrix, applied to each ``x[k]`` as a flat vector.

    The penalty must offer ``minimize_quadratic(matrix, linear, current)``, as the filter
    constraints do. The matrix is then never inverted, and may be singular.
    """

    def __init__(self, matrix: NDArray) -> None:
        self.matrix = finite("a matrix majorizer", matrix)
        if self.matrix.ndim != 2 or len(set(self.matrix.shape)) != 1:
            raise ValueError(f"a matrix majorizer must be square, got {self.matrix.shape}")

    def apply(self, x: Element, power: float = 1.0) -> Element:
        """Return ``M^power x``, where a negative power ignores the null space."""
        matrix = self.matrix
        if power != 1:
            values, vectors = np.linalg.eigh(matrix)
            kept = values > 1e-12 * values[-1]
            matrix = (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].conj().T
        rows = to_numpy(array_of(x)).reshape(-1, len(matrix))
        return element_of(x.space, (rows @ like(matrix.T, rows)).reshape(x.space.shape))

    def step(self, point: Element, gradient: Element, penalty: Any, lam: float) -> Element:
        """Return the proximal gradient step."""
        if penalty is None:
            return point - self.apply(gradient, -1.0) / lam
        if not hasattr(penalty, "minimize_quadratic"):
            raise ValueError(
                f"{type(penalty).__name__} has no proximal in the metric of a matrix: use a scalar "
                "or diagonal majorizer"
            )
        linear = lam * self.apply(point) - gradient
        return penalty.minimize_quadratic(lam * self.matrix, linear, point)


def as_majorizer(value: Any, space: Space) -> Majorizer:
    """Return a number, an array or an element as the majorizer it stands for."""
    if hasattr(value, "step"):
        return value
    if isinstance(value, odl.Operator):
        raise TypeError(f"a majorizer is a number, an array or a Majorizer, got {value!r}")
    if hasattr(value, "space") or np.ndim(value) > 0:
        return DiagonalMajorizer(space, value)
    return ScalarMajorizer(float(value))


def largest_eigenvalue(apply: Callable[[Array], Array], x: Array, steps: int) -> float:
    """Return that of a symmetric map, by Lanczos's method from a start."""
    xp, last, entries = array_namespace(x), 0.0, []
    length = xp.linalg.vector_norm(x)
    for _ in range(steps):
        x = x / (length + 1e-30)
        image = apply(x)
        product = xp.sum(image * x)
        last, x = x, image - product * x - length * last
        length = xp.linalg.vector_norm(x)
        entries += [product, length]
    diagonal, beside = np.reshape(xp.stack(entries).tolist(), (-1, 2)).T  # in one transfer
    if not np.isfinite(beside).all():
        raise FloatingPointError("a step's size is NaN or infinite: check the data")
    count = 1 + int(np.cumprod(beside[:-1] > 1e-6).sum())
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal[:count], beside[: count - 1])[-1])
