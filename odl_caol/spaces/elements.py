"""Between ODL's elements and arrays, and the weights in ODL's inner products."""

import importlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import odl
from array_api_compat import array_namespace
from odl.core.set.space import LinearSpaceElement
from odl.core.space.entry_points import TENSOR_SPACE_IMPLS
from odl.core.space.weightings.weighting import ArrayWeighting, ConstWeighting

from odl_caol.checking.values import non_negative
from odl_caol.kernels.arrays import Array, is_tensor, like, to_numpy
from odl_caol.kernels.autograd import is_tracked, linear_map, with_derivative
from odl_caol.machine.devices import Device, device_name, may_wait

Space = Any
Element = Any


def _scalar_times_element(
    element: Element, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
) -> Element:
    """Let a NumPy scalar multiply an element, and refuse all else as ODL does."""
    if ufunc is np.multiply and method == "__call__" and not options and inputs[1] is element:
        if isinstance(inputs[0], np.number):
            return inputs[0].item() * element
    return element.__array__()


# In ODL 1.0.0 that product raises, which breaks its own accelerated_proximal_gradient.
if not hasattr(LinearSpaceElement, "__array_ufunc__"):
    LinearSpaceElement.__array_ufunc__ = _scalar_times_element


def library_of(device: Device | None) -> dict[str, str]:
    """Return the arguments that put an ODL space on a PyTorch device, or else leave it NumPy's."""
    if device is None:
        return {}
    name = device_name(device)
    # ODL looks for PyTorch only once, and the command line hides it then.
    module = importlib.import_module("odl.backends.arrays.pytorch_tensors")
    TENSOR_SPACE_IMPLS.setdefault("pytorch", module.PyTorchTensorSpace)
    return {"impl": "pytorch", "device": name}


def model_of(space: Space) -> Array:
    """Return an empty array in the library and the precision of a space, for `like`."""
    return space.array_namespace.empty(0, dtype=space.dtype, device=space.device)


def array_of(values: Any) -> Array:
    """Return the array of an element, stacked for a power space; anything else as an array."""
    if hasattr(values, "parts"):
        parts = [array_of(part) for part in values.parts]
        return array_namespace(parts[0]).stack(parts)
    if hasattr(values, "space"):
        return values.data
    return values if is_tensor(values) else np.asarray(values)


def element_of(space: Space, values: Array) -> Element:
    """Return ``values`` as an element of ``space``, whatever library holds them."""
    if isinstance(space, odl.ProductSpace):
        parts = zip(space.spaces, values, strict=True)
        return space.element([element_of(factor, part) for factor, part in parts])
    if space.impl == "numpy":
        values = np.require(to_numpy(values), space.dtype, ["C", "W"])
    elif is_tensor(values):
        values = values.contiguous()  # ODL's element converts its type and its device
    else:
        values = np.array(values, order="C")
        values = space.array_namespace.asarray(values, dtype=space.dtype, device=space.device)
    if tuple(values.shape) != space.shape:
        raise ValueError(f"an element needs the shape {space.shape}, got {tuple(values.shape)}")
    # Not by space.element, which takes longer than a small sum and formats each tensor as text.
    if isinstance(space, odl.DiscretizedSpace):
        return space.element_type(space, space.tspace.element_type(space.tspace, values))
    return space.element_type(space, values)


def copy_of(x: Element) -> Element:
    """Return a copy of an element, without the detours of ODL's own."""
    if isinstance(x.space, odl.ProductSpace):
        return x.copy()
    return element_of(x.space, x.data.clone() if is_tensor(x.data) else x.data.copy())


def non_negative_map(name: str, values: Any) -> Array:
    """Return checked values in NumPy, or a tensor as it is while nothing `may_wait` for it."""
    array = array_of(values)
    return array if is_tensor(array) and not may_wait() else non_negative(name, to_numpy(array))


def own_weights(space: Space) -> Any:
    """Return the constant or the array in ``space.weighting``."""
    if isinstance(space.weighting, ConstWeighting):
        return space.weighting.const
    if isinstance(space.weighting, ArrayWeighting):
        return to_numpy(space.weighting.array)
    raise ValueError(f"the space needs a constant or array weighting, got {space.weighting!r}")


def weights_of(space: Space) -> Any:
    """Return w, a float or an array, such that ``x.inner(y) == sum(w * x * conj(y))``."""
    weights = own_weights(space)
    if isinstance(space, odl.ProductSpace):
        if not space.is_power_space:
            raise ValueError(f"the factors of a product space must be equal, got {space!r}")
        if np.ndim(weights):
            weights = weights.reshape(-1, *[1] * (len(space.shape) - 1))
        return weights * weights_of(space[0])
    if isinstance(space, odl.DiscretizedSpace) and space.is_uniform:
        if not space.is_uniformly_weighted:  # nodes on the boundary have partial cells
            weights = weights * np.ones(space.shape)
            for axis, fractions in enumerate(space.partition.boundary_cell_fractions):
                for end, fraction in zip((0, -1), fractions, strict=True):
                    np.moveaxis(weights, axis, 0)[end] *= fraction
    return weights


def times(array: Array, factor: Any) -> Array:
    """Multiply by a float or an array, in the library and precision of ``array``."""
    if np.ndim(factor) == 0:
        return array if factor == 1 else array * float(factor)
    return array * like(factor, array)


def real_inner(left: Element, right: Element) -> float:
    """Return the real part of the inner product."""
    return complex(left.inner(right)).real


def cosine(left: Element, right: Element) -> float:
    """Return the cosine of the angle between two elements, or 0 if one vanishes."""
    lengths = float(left.norm()) * float(right.norm())
    return real_inner(left, right) / lengths if 0 < lengths < math.inf else 0.0


class FunctionOperator(odl.Operator):
    """An ODL operator given by a function of elements, as gradients and proximals are.

    For a gradient, ``hessian`` applies the Hessian at a point to a direction.
    """

    def __init__(
        self,
        space: Space,
        function: Callable[[Element], Element],
        hessian: Callable[[Element, Element], Element] | None = None,
    ) -> None:
        super().__init__(space, space)
        self._function, self._hessian = function, hessian

    def _call(self, x: Element) -> Element:
        if self._hessian is None or not is_tracked(getattr(x, "data", None)):
            return self._function(x)
        hessian, space, weights = self._hessian, self.domain, weights_of(self.domain)

        def function(point: Array) -> Array:
            return self._function(element_of(space, point)).data

        def backward(point: Array, change: Array) -> Array:
            direction = element_of(space, times(change, 1 / weights))
            return times(hessian(element_of(space, point), direction).data, weights)

        return element_of(space, with_derivative(function, backward, x.data))

    def derivative(self, point: Element) -> odl.Operator:
        """Return the Hessian at ``point``. On a complex space it is linear over the reals."""
        if self._hessian is None:
            return super().derivative(point)
        return _Hessian(self.domain, partial(self._hessian, self.domain.element(point).copy()))


class _Hessian(odl.Operator):
    def __init__(self, space: Space, product: Callable[[Element], Element]) -> None:
        super().__init__(space, space, linear=True)
        self._product = product

    def _call(self, x: Element) -> Element:
        return self._product(x)

    @property
    def adjoint(self) -> "_Hessian":
        return self


def _weighted(function: Callable[[Array], Array], before: Any, after: Any, values: Array) -> Array:
    return times(function(times(values, before)), after)


class ArrayOperator(odl.Operator):
    """A linear operator given by a map of arrays and that map's conjugate transpose.

    Its adjoint applies the weights of both spaces.
    """

    def __init__(self, domain: Space, range: Space, forward: Any, transpose: Any) -> None:
        super().__init__(domain, range, linear=True)
        self._forward, self._transpose = forward, transpose
        self._adjoint: Any = None

    def _call(self, x: Element) -> Element:
        return element_of(self.range, linear_map(self._forward, self._transpose, array_of(x)))

    @property
    def adjoint(self) -> "ArrayOperator":
        """The adjoint in the inner products of the domain and the range."""
        if self._adjoint is None:
            before, after = weights_of(self.range), 1 / weights_of(self.domain)
            if np.ndim(before) == 0:
                before, after = 1.0, before * after
            backward = partial(_weighted, self._transpose, before, after)
            forward = partial(_weighted, self._forward, after, before)
            adjoint = ArrayOperator(self.range, self.domain, backward, forward)
            adjoint._adjoint = self
            self._adjoint = adjoint
        return self._adjoint
