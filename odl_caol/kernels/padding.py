"""Boundary conditions, as padding and its transpose."""

from functools import lru_cache

import numpy as np
from array_api_compat import array_namespace

from odl_caol.kernels.arrays import Array, is_tensor

BOUNDARIES = ("circular", "symmetric", "zero")


def margins(filter_shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Return the samples needed before and after each axis, as in ``scipy.ndimage.convolve``."""
    return [((size - 1) // 2, size // 2) for size in filter_shape]


def padded_shape(shape: tuple[int, ...], filter_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a padded image."""
    return tuple(length + size - 1 for length, size in zip(shape, filter_shape, strict=True))


def tap_windows(shape: tuple[int, ...], filter_shape: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Return, for each tap in C order, the window of the padded image that it multiplies."""
    starts = reversed(list(np.ndindex(*filter_shape)))
    return [tuple(slice(s, s + n) for s, n in zip(start, shape, strict=True)) for start in starts]


def _copies(shape: tuple[int, ...], filter_shape: tuple[int, ...], boundary: str) -> list[tuple]:
    """Return the (margin, source) index pairs that fill the margins, axis after axis."""
    pairs = []
    if boundary != "zero":
        for axis, (before, after) in enumerate(margins(filter_shape)):
            length, lead = shape[axis], (slice(None),) * axis
            for place in [*range(-before, 0), *range(length, length + after)]:
                source = (place if boundary == "circular" else -1 - place) % length
                pairs.append(((*lead, place + before), (*lead, source + before)))
    return pairs


def _interior(shape: tuple[int, ...], filter_shape: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(m[0], m[0] + n) for m, n in zip(margins(filter_shape), shape, strict=True))


@lru_cache(maxsize=64)
def _sources(length: int, size: int, boundary: str, device: object) -> Array:
    """Return for each place along a padded axis the index of its sample, on a PyTorch device."""
    import torch

    before, after = margins((size,))[0]
    places = np.arange(-before, length + after)
    if boundary == "symmetric":
        places = np.where((places < 0) | (places >= length), -1 - places, places)
    return torch.asarray(places % length, device=device)


def pad(image: Array, filter_shape: tuple[int, ...], boundary: str, out: Array = None) -> Array:
    """Return ``image`` with its margins. ``out``, if given, must hold zeros."""
    if out is None and is_tensor(image) and boundary != "zero":  # one operation an axis
        for axis, (length, size) in enumerate(zip(image.shape, filter_shape, strict=True)):
            if size > 1:
                image = image.index_select(axis, _sources(length, size, boundary, image.device))
        return image
    if out is None:
        shape = padded_shape(image.shape, filter_shape)
        out = array_namespace(image).zeros(shape, dtype=image.dtype, device=image.device)
    out[_interior(image.shape, filter_shape)] = image
    for margin, source in _copies(image.shape, filter_shape, boundary):
        out[margin] = out[source]
    return out


def fold(padded: Array, filter_shape: tuple[int, ...], boundary: str) -> Array:
    """Apply the transpose of `pad`, overwriting ``padded``."""
    shape = tuple(n - size + 1 for n, size in zip(padded.shape, filter_shape, strict=True))
    if is_tensor(padded) and boundary != "zero":
        for axis, (length, size) in enumerate(zip(shape, filter_shape, strict=True)):
            sums = padded.new_zeros((*shape[: axis + 1], *padded.shape[axis + 1 :]))
            padded = sums.index_add_(axis, _sources(length, size, boundary, padded.device), padded)
        return padded
    for margin, source in reversed(_copies(shape, filter_shape, boundary)):
        padded[source] += padded[margin]
    return padded[_interior(shape, filter_shape)]
