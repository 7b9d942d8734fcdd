"""Convolution with a filter bank, as a map of the image or of the filters."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import odl

from odl_caol.checking.values import whole
from odl_caol.filters.bank import FilterBank, check_fit
from odl_caol.filters.starts import checked_shape
from odl_caol.filters.storage import bank_from
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.kernels.sweeps import convolve, convolve_adjoint, correlate
from odl_caol.spaces.elements import ArrayOperator, Element, Space, array_of


def bank_for(space: Space, filters: Any, boundary: str) -> FilterBank:
    """Return ``filters`` as a bank, if they can act on the elements of ``space``."""
    if isinstance(space, odl.ProductSpace) or not hasattr(space, "dtype_identifier"):
        raise TypeError(f"space must be an ODL tensor or discretized space, got {space!r}")
    if space.dtype_identifier not in ("float32", "float64", "complex64", "complex128"):
        raise ValueError(f"space must have single or double precision, got {space.dtype}")
    bank = bank_from(filters)
    check_fit(bank.filter_shape, space.shape, boundary)
    if np.iscomplexobj(bank.kernels) and space.is_real:
        raise ValueError(f"complex filters need a complex space, got the data type {space.dtype}")
    return bank


class ConvolutionOperator(ArrayOperator):
    """The map ``x -> (d_1 * x, ..., d_K * x)`` from ``space`` to ``space ** K``.

    Parameters
    ----------
    space
        The images' space, in any weighting.
    bank
        A `FilterBank`, a shipped bank's name or an array ``(K, *shape)``, with axes in the order
        of ``space``.
    boundary
        ``"circular"``, ``"symmetric"`` (the edge sample repeats) or ``"zero"``.

    Examples
    --------
    >>> operator = ConvolutionOperator(odl.rn(4), [[1.0, -1.0]])
    >>> operator([0, 1, 3, 6])[0].data.tolist()
    [1.0, 2.0, 3.0, -6.0]
    """

    def __init__(self, space: Space, bank: Any, boundary: str = "circular") -> None:
        self.bank, self.boundary = bank_for(space, bank, boundary), boundary
        kernels = self.bank.kernels
        super().__init__(
            space,
            space ** len(kernels),
            partial(convolve, kernels=kernels, boundary=boundary),
            partial(convolve_adjoint, kernels=kernels, boundary=boundary),
        )


def _convolve_with(image: Array, boundary: str, kernels: Array) -> Array:
    return convolve(image, to_numpy(kernels), boundary)


class FilterConvolutionOperator(ArrayOperator):
    """The map ``D -> (d_1 * x, ..., d_K * x)`` of the filters, for a fixed image: the paper's Psi.

    Its domain is an unweighted tensor space ``(K, *filter_shape)``, and its range
    ``image.space ** K``.
    """

    def __init__(
        self,
        image: Element,
        filter_shape: Sequence[int],
        num_filters: int,
        boundary: str = "circular",
    ) -> None:
        space, pixels, shape = image.space, array_of(image), checked_shape(filter_shape)
        check_fit(shape, space.shape, boundary)
        domain = odl.tensor_space(
            (whole("num_filters", num_filters), *shape),
            dtype=space.dtype_identifier,
            impl=space.impl,
            device=space.device,
        )
        super().__init__(
            domain,
            space**num_filters,
            partial(_convolve_with, pixels, boundary),
            partial(correlate, pixels, filter_shape=shape, boundary=boundary),
        )
