"""Checks of users' values, with messages that name the value."""

import difflib
import importlib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray


def suggestion(word: object, options: Iterable[str]) -> str:
    """Return a sentence that offers the nearest option, or lists them all."""
    options = list(options)
    nearest = difflib.get_close_matches(str(word).lower(), options, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(options)}."


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``options``."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"unknown {name} {value!r}. {suggestion(value, options)}")
    return value


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return ``value`` as a float if it is finite and positive."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf or not (value or or_zero):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise ValueError(f"{name} must be {kind}, got {value!r}")
    return float(value)


def whole(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``minimum``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def floating(name: str, values: Any, *, real: bool = False) -> NDArray:
    """Return a native, C-ordered array of single or double precision; integers become doubles."""
    array = np.asarray(values)
    if array.dtype.kind not in ("biuf" if real else "biufc"):
        kind = "real numbers" if real else "numbers"
        raise ValueError(f"{name} must hold {kind}, got the data type {array.dtype}")
    if array.dtype.kind == "c":
        return np.asarray(array, np.complex64 if array.itemsize == 8 else np.complex128, order="C")
    single = array.dtype.kind == "f" and array.itemsize <= 4
    return np.asarray(array, np.float32 if single else np.float64, order="C")


def finite(name: str, values: Any, *, real: bool = False) -> NDArray:
    """Return `floating` values if none is NaN or infinite."""
    array = floating(name, values, real=real)
    if not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(array))
        raise ValueError(
            f"{name} holds {len(bad)} NaN or infinite value(s), the first at index "
            f"{tuple(bad[0].tolist())}"
        )
    return array


def non_negative(name: str, values: Any) -> NDArray:
    """Return `finite` real values if none is negative."""
    array = finite(name, values, real=True)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, got {array.min():g}")
    return array


def missing_extra(need: str, extra: str) -> ImportError:
    """Return the error for something that only the package's ``extra`` installs."""
    return ImportError(
        f"this needs {need}: install odl_caol with its extra {extra!r}, as in "
        f"pip install '.[{extra}]'"
    )


def optional_module(name: str, *, extra: str) -> Any:
    """Import a module that only the package's ``extra`` installs."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise missing_extra(name.partition(".")[0], extra) from error
