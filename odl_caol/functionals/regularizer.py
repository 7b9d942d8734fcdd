"""The learned convolutional regularizer."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.fft
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.checking.values import one_of
from odl_caol.filters.bank import is_tight
from odl_caol.functionals.proximal import IterativeProximal
from odl_caol.kernels.arrays import Array, is_complex, like, to_numpy
from odl_caol.kernels.codes import SMALLEST_THRESHOLD, Sweep
from odl_caol.kernels.padding import fold, padded_shape, tap_windows
from odl_caol.kernels.potentials import POTENTIALS
from odl_caol.kernels.sweeps import convolve, convolve_adjoint, sweeper
from odl_caol.operators.autoencoder import code_map_for
from odl_caol.operators.convolution import bank_for
from odl_caol.spaces.elements import (
    Element,
    FunctionOperator,
    Space,
    element_of,
    model_of,
    times,
    weights_of,
)

FILTERS_AT_ONCE = 10  # in the Hessian, which stores their codes


class ConvolutionalRegularizer(IterativeProximal):
    """``min_z sum_k ||d_k * x - z_k||^2 / 2 + alpha ||z_k||_0``, with the codes minimised out.

    That is ``sum_k sum_n phi((d_k * x)_n)`` for ``phi(t) = min(t^2 / 2, alpha psi_n)``. Sums carry
    the space's weights. No codes are stored. If the bank has a ``mixing``, phi acts on its terms.

    Parameters
    ----------
    space, bank, boundary
        As for `ConvolutionOperator`. The bank need not be a tight frame.
    alpha
        Sets the threshold ``sqrt(2 alpha psi)``: one number, one a filter, or one a pixel.
    psi
        The paper's spatial factor on alpha, an array of the image's shape.
    penalty
        ``"l0"``, or a smooth potential with the same threshold: ``"log"``, or the convex,
        Huber-like ``"hyperbola"``. Default: the bank's own, or else ``"l0"``.
    weights
        A factor on the potential: one number, one a filter, or one a pixel.

    Notes
    -----
    With ``"l0"`` the gradient jumps at the threshold. ``grad_lipschitz`` is the curvature of a
    parabola that touches the functional at any point and lies above it, which is what a descent
    step needs. For the smooth penalties it is a true Lipschitz constant.

    Examples
    --------
    >>> import odl
    >>> regularizer = ConvolutionalRegularizer(odl.rn(4), [[1.0, -1.0]], alpha=2.0)
    >>> regularizer([0, 1, 1, 9])
    4.5
    """

    def __init__(
        self,
        space: Space,
        bank: Any,
        alpha: Any,
        boundary: str = "circular",
        *,
        psi: Any = None,
        penalty: str | None = None,
        weights: Any = 1.0,
    ) -> None:
        self.bank, self.boundary = bank_for(space, bank, boundary), boundary
        super().__init__(space)
        penalty = one_of("penalty", penalty or self.bank.penalty or "l0", POTENTIALS)
        self._code_map = code_map_for(penalty, space, self.bank, alpha, psi, weights)
        self._mean_weight = float(np.mean(weights_of(space)))
        self._unweight = self._mean_weight / weights_of(space)
        gains, mixing = np.asarray(self._code_map.weights), self.bank.mixing
        # Each potential is concave in the squared codes, so its slope at zero bounds the curvature.
        gains = gains if mixing is None else gains @ mixing
        self._scaled_rows = np.sqrt(gains)[:, None] * self.bank.matrix.T
        self._frame_bound = self._taps * np.linalg.norm(self._scaled_rows, 2) ** 2
        # To single precision only where the space has no more than that.
        is_single = model_of(space).real.itemsize == 4
        tolerance = 1e-5 if is_single else 1e-13
        self._map_type = np.float32 if is_single and space.ndim > 2 else np.float64
        unit = self._scaled_rows / math.sqrt(self._frame_bound or 1)
        self._is_tight = is_tight(unit, tolerance)
        self.grad_lipschitz = float(np.max(self.curvature_bound))

    @property
    def _taps(self) -> int:
        return math.prod(self.bank.filter_shape)

    def _coverage(self) -> NDArray:
        """Return, on the padded image, the summed weight of the patches that hold each pixel."""
        shape, filter_shape = self.domain.shape, self.bank.filter_shape
        given = self._code_map.pixel_weights
        if given is None:
            counts = (
                np.convolve(np.ones(n), np.ones(r))
                for n, r in zip(shape, filter_shape, strict=True)
            )
            return reduce(np.multiply.outer, (one.astype(self._map_type) for one in counts))
        weights, coverage = to_numpy(given), np.zeros(padded_shape(shape, filter_shape))
        for window in tap_windows(shape, filter_shape):
            coverage[window] += weights
        return coverage

    def _spectral_bound(self) -> Any:
        """Return the bound from the bank's largest frequency response."""
        filter_shape = self.bank.filter_shape
        padded = padded_shape(self.domain.shape, filter_shape)
        circular = self.boundary == "circular"
        grid = self.domain.shape if circular else padded
        taps = np.indices(filter_shape).reshape(len(grid), -1)
        lags = tuple((index[:, None] - index) % n for index, n in zip(taps, grid, strict=True))
        autocorrelation = np.zeros(grid, self._scaled_rows.dtype)
        np.add.at(autocorrelation, lags, self._scaled_rows.T @ self._scaled_rows.conj())
        transform = scipy.fft.fftn if is_complex(autocorrelation) else scipy.fft.rfftn
        peak = transform(autocorrelation).real.max()
        if self._code_map.pixel_weights is not None:
            peak *= float(self._code_map.pixel_weights.max())
        return (
            peak
            if circular
            else fold(np.full(padded, peak, self._map_type), filter_shape, self.boundary)
        )

    @cached_property
    def curvature_bound(self) -> Any:
        """A diagonal majorizer, as a number or an array; exact for a tight frame."""
        if self.boundary == "circular" and self._code_map.pixel_weights is None:
            bound = self._frame_bound
        else:
            coverage = fold(self._coverage(), self.bank.filter_shape, self.boundary)
            bound = coverage * float(self._frame_bound / self._taps)
        if not self._is_tight:
            bound = min(bound, self._spectral_bound(), key=np.mean)
        return bound * self._unweight

    @property
    def _sends_back_few(self) -> bool:
        # A tight frame's C* C is diagonal, which leaves only the few large codes to send back.
        return self._is_tight and self._code_map.rule == "l0" and self.bank.mixing is None

    @cached_property
    def _sweep(self) -> Callable[..., Sweep]:
        rule = "threshold" if self._sends_back_few else self._code_map.rule
        code_map = replace(self._code_map, rule=rule)
        return sweeper(self.bank.kernels, self.boundary, code_map, self.domain.element().data)

    @cached_property
    def _diagonal(self) -> Array:
        return like(self.curvature_bound, model_of(self.domain))

    def _call(self, x: Element) -> float:
        return self._mean_weight * self._sweep(x.data, want=("cost",)).cost

    def _gradient(self, x: Element) -> Element:
        image = times(self._sweep(x.data, want=("image",)).image, self._unweight)
        if self._sends_back_few:
            image = x.data * self._diagonal - image
        return element_of(self.domain, image)

    def _mixed_hessian(self, x: Element, direction: Element) -> Element:
        code_map, kernels, xp = self._code_map, self.bank.kernels, array_namespace(x.data)
        codes, changes = (
            convolve(one.data, kernels, self.boundary).reshape(len(kernels), -1)
            for one in (x, direction)
        )
        limits, gains = like(code_map.per_filter(len(kernels))[..., None], codes)
        if code_map.pixel_scales is not None:
            limits = limits * code_map.pixel_scales.reshape(-1)
        if code_map.pixel_weights is not None:
            gains = gains * code_map.pixel_weights.reshape(-1)
        mixing, potential = like(self.bank.mixing, codes), POTENTIALS[code_map.rule]
        squares, limits = mixing @ abs(codes) ** 2, limits + SMALLEST_THRESHOLD
        shares = potential.weight(xp.sqrt(squares), limits)
        bends = (potential.curvature(xp.sqrt(squares), limits) - shares) / (
            squares + (squares == 0)
        )
        along = mixing @ (
            xp.real(xp.conj(codes) * changes) if is_complex(codes) else codes * changes
        )
        curved = changes * (mixing.T @ (gains * shares)) + codes * (
            mixing.T @ (gains * bends * along)
        )
        product = convolve_adjoint(curved.reshape(-1, *x.shape), kernels, self.boundary)
        return element_of(self.domain, times(product, self._unweight))

    def _hessian(self, x: Element, direction: Element) -> Element:
        if self.bank.mixing is not None:
            return self._mixed_hessian(x, direction)
        code_map, product = self._code_map, 0
        thresholds, weights = code_map.per_filter(len(self.bank)).tolist()
        scales, gains = (
            1.0 if values is None else values
            for values in (code_map.pixel_scales, code_map.pixel_weights)
        )
        for first in range(0, len(self.bank), FILTERS_AT_ONCE):
            kernels = self.bank.kernels[first : first + FILTERS_AT_ONCE]
            codes, changes = (convolve(one.data, kernels, self.boundary) for one in (x, direction))
            for k in range(len(kernels)):
                limit = thresholds[first + k] * scales + SMALLEST_THRESHOLD
                curved = POTENTIALS[code_map.rule].hessian(codes[k], limit, changes[k])
                changes[k] = weights[first + k] * gains * curved
            product = product + convolve_adjoint(changes, kernels, self.boundary)
        return element_of(self.domain, times(product, self._unweight))

    @property
    def gradient(self) -> FunctionOperator:
        """The gradient; with ``"l0"`` and a tight frame, the image less its `Autoencoder`."""
        return FunctionOperator(self.domain, self._gradient, self._hessian)
