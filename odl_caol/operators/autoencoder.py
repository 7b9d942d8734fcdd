"""The convolutional autoencoder."""

from typing import Any

import numpy as np
import odl

from odl_caol.checking.values import non_negative
from odl_caol.filters.bank import FilterBank
from odl_caol.kernels.arrays import like, to_numpy
from odl_caol.kernels.codes import CodeMap
from odl_caol.kernels.sweeps import sweep
from odl_caol.operators.convolution import bank_for
from odl_caol.spaces.elements import (
    Element,
    Space,
    array_of,
    element_of,
    model_of,
    non_negative_map,
    times,
    weights_of,
)


def _factors(name: str, values: Any, space: Space, bank: FilterBank) -> tuple[Any, Any]:
    """Split a scalar, or a value a filter or a pixel, into a filter and a pixel factor."""
    array = non_negative(name, to_numpy(array_of(values)))
    if array.shape in ((), bank.weights.shape):
        return array.astype(np.float64), 1.0
    if array.shape == space.shape:
        return 1.0, array
    raise ValueError(
        f"{name} must be a number, {len(bank.weights)} numbers (one a filter) or an array of "
        f"shape {space.shape} (one a pixel), got the shape {array.shape}"
    )


def code_map_for(
    rule: str, space: Space, bank: FilterBank, alpha: Any, psi: Any, weights: Any
) -> CodeMap:
    """Return the sweep's settings for thresholds ``sqrt(2 alpha psi)`` in a weighted space."""
    filter_alpha, pixel_alpha = _factors("alpha", alpha, space, bank)
    filter_weights, pixel_weights = _factors("weights", weights, space, bank)
    if psi is not None:
        psi = non_negative_map("psi", psi)
        if psi.shape != space.shape:
            raise ValueError(f"psi must have the image's shape {space.shape}, got {psi.shape}")
        pixel_alpha = pixel_alpha * psi if np.ndim(pixel_alpha) else psi
    pixel_weights = pixel_weights * weights_of(space) / np.mean(weights_of(space))
    model = model_of(space)
    return CodeMap(
        rule,
        np.sqrt(2 * filter_alpha) * bank.thresholds,
        filter_weights * bank.weights,
        like(pixel_alpha**0.5, model) if np.ndim(pixel_alpha) else None,
        like(pixel_weights, model) if np.ndim(pixel_weights) else None,
        bank.mixing,
    )


class Autoencoder(odl.Operator):
    """The map ``x -> C* H(C x)``: convolve, hard-threshold at ``sqrt(2 alpha psi)``, and go back.

    ``C`` is `ConvolutionOperator`, but no codes are stored. For the parameters see
    `ConvolutionalRegularizer`. With a tight frame and ``alpha = 0`` it is the identity.
    """

    def __init__(
        self, space: Space, bank: Any, alpha: Any, boundary: str = "circular", *, psi: Any = None
    ) -> None:
        self.bank, self.boundary = bank_for(space, bank, boundary), boundary
        super().__init__(space, space)
        self._code_map = code_map_for("threshold", space, self.bank, alpha, psi, 1.0)
        self._unweight = np.mean(weights_of(space)) / weights_of(space)

    def _call(self, x: Element) -> Element:
        image = sweep(x.data, self.bank.kernels, self.boundary, ("image",), self._code_map).image
        return element_of(self.range, times(image, self._unweight))
