"""The few things that NumPy arrays and PyTorch tensors do differently."""

from typing import Any

import numpy as np
from array_api_compat import array_namespace, device
from numpy.typing import NDArray

Array = Any  # a NumPy array or a PyTorch tensor


def is_tensor(array: Array) -> bool:
    """Return whether ``array`` is a PyTorch tensor, without importing PyTorch."""
    return hasattr(array, "detach") and hasattr(array, "resolve_conj")


def is_complex(array: Array) -> bool:
    """Return whether ``array`` has a complex data type."""
    return array.is_complex() if is_tensor(array) else np.iscomplexobj(array)


def to_numpy(array: Array) -> NDArray:
    """Return ``array`` as a NumPy array, copied from its device if need be."""
    return array.detach().resolve_conj().cpu().numpy() if is_tensor(array) else np.asarray(array)


def like(values: Array, model: Array) -> Array:
    """Return ``values`` in the library, device and precision of ``model``; reals stay real."""
    dtype = model.dtype if is_complex(values) else model.real.dtype
    if not is_tensor(model):
        return to_numpy(values).astype(dtype, copy=False)
    if not is_tensor(values):
        values = np.array(values, order="C")  # PyTorch takes no negative strides
    return array_namespace(model).asarray(values, dtype=dtype, device=device(model))


def double_sum(array: Array) -> float:
    """Return the sum of a real array, accumulated in double precision."""
    xp = array_namespace(array)
    return float(xp.sum(array, dtype=xp.float64))
