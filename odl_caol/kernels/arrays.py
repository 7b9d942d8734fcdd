"""The few things that NumPy arrays and PyTorch tensors do differently."""

import math
from typing import Any

import numpy as np
import scipy.fft
from array_api_compat import array_namespace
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
    dtype = model.real.dtype if is_complex(model) and not is_complex(values) else model.dtype
    if not is_tensor(model):
        return to_numpy(values).astype(dtype, copy=False)
    if is_tensor(values):
        return values.to(model.device, dtype)
    values = np.require(values, requirements=["C", "W"])
    if any(stride < 0 for stride in values.strides):  # PyTorch refuses them on a single entry too
        values = values.copy()
    return array_namespace(model).asarray(values, dtype=dtype, device=model.device)


def empty_on(device: str | None) -> Array:
    """Return a model for `like`: in single precision, on a PyTorch device or else in NumPy."""
    if device is None:
        return np.empty(0, np.float32)
    import torch

    return torch.empty(0, dtype=torch.float32, device=device)


def contiguous(array: Array) -> Array:
    """Return ``array`` in C order."""
    return array.contiguous() if is_tensor(array) else np.ascontiguousarray(array)


def fft_of(model: Array) -> Any:
    """Return the FFTs for arrays like ``model``."""
    return array_namespace(model).fft if is_tensor(model) else scipy.fft


def median(array: Array, axis: int = 0) -> Array:
    """Return the median of finite values. Sorting is several times faster than NumPy's own way."""
    if is_tensor(array):  # PyTorch takes the lower of two middle values
        return (array.median(axis).values - (-array).median(axis).values) / 2
    ordered, count = np.sort(array, axis), array.shape[axis]
    return (ordered.take((count - 1) // 2, axis) + ordered.take(count // 2, axis)) / 2


def quantiles(array: NDArray, *shares: float) -> list[NDArray]:
    """Return quantiles along the first axis, likewise by sorting."""
    ordered, places = np.sort(array, 0), [share * (len(array) - 1) for share in shares]
    pairs = [(ordered[math.floor(at)], ordered[math.ceil(at)], at % 1) for at in places]
    return [low + part * (high - low) for low, high, part in pairs]


def double_sum(array: Array) -> float:
    """Return the sum of a real array, accumulated in double precision."""
    xp = array_namespace(array)
    return float(xp.sum(array, dtype=xp.float64))
