"""Adam on a bank with a second layer and laws, whose filters come in four turned copies."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from odl_caol.filters.bank import FilterBank
from odl_caol.kernels.sweeps import convolve, correlate
from odl_caol.learning.bank_descent import tap_orders

COPIES = 4
# The copies form Klein's group: copy g of a term sees copy h of a filter as copy 0 sees g ^ h.
_PRODUCTS = np.bitwise_xor(*np.indices((COPIES, COPIES)))
RATES = {"spectra": 1.0, "mixing": 6.0, "laws": 2.0}  # over the learning rate
MEAN_DECAY, SQUARE_DECAY, GRADIENT_CLIP = 0.9, 0.99, 5.0
Arrays = dict[str, NDArray]


def with_copies(filters: NDArray, mixing: NDArray, laws: NDArray) -> FilterBank:
    """Return the bank of B filters, a mixing ``(U, B, 4)``, and laws of 2 U rows and more."""
    kernels = filters.reshape(len(filters), -1)[:, tap_orders(filters.shape[1:], True)]
    rows = laws[: 2 * len(mixing)].repeat(COPIES, axis=0)
    weights, thresholds = np.exp(rows[:, 0]).reshape(2, -1)
    rows[:, 0] = 0
    return FilterBank(
        kernels.reshape(-1, *filters.shape[1:]),
        weights=weights,
        thresholds=thresholds,
        mixing=mixing[..., _PRODUCTS].swapaxes(1, 2).reshape(len(weights), -1),
        laws=np.vstack([rows, laws[2 * len(mixing) :]]),
        penalty="log",
    )


def cost_gradient(bank: FilterBank, image: NDArray, boundary: str) -> Arrays:
    """Return the gradient of ``sum_j w_j t_j^2 log(1 + sum_k m_jk (d_k * x)^2 / t_j^2) / 2``.

    It is by the ``"kernels"``, the ``"mixing"``, and the logarithms of the ``"factors"`` w and t.
    """
    codes = convolve(image, bank.kernels, boundary).reshape(len(bank), -1)
    squares, scales = codes**2, bank.weights * bank.thresholds**2
    ratios = (bank.mixing / bank.thresholds[:, None] ** 2).astype(image.dtype) @ squares
    shares = 1 / (1 + ratios)
    costs = scales * np.log1p(ratios).sum(axis=1, dtype=np.float64) / 2
    by_thresholds = 2 * costs - scales * (ratios * shares).sum(axis=1, dtype=np.float64)
    codes *= (bank.weights * bank.mixing.T).astype(image.dtype) @ shares
    return {
        "kernels": correlate(image, codes.reshape(-1, *image.shape), bank.filter_shape, boundary),
        "mixing": bank.weights[:, None] / 2 * (shares @ squares.T),
        "factors": np.append(costs, by_thresholds),
    }


def curvature_gradient(bank: FilterBank) -> tuple[float, Arrays]:
    """Return the bound on that cost's curvature, and its gradient with the kernels held."""
    powers = (
        np.abs(scipy.fft.rfftn(bank.kernels, (8, 32, 32)[-len(bank.filter_shape) :])).reshape(
            len(bank), -1
        )
        ** 2
    )
    peak = powers[:, (bank.weights @ bank.mixing @ powers).argmax()]
    by_weights = bank.weights * (bank.mixing @ peak)
    return float(by_weights.sum()), {
        "kernels": 0 * bank.kernels,
        "mixing": np.outer(bank.weights, peak),
        "factors": np.append(by_weights, 0 * by_weights),
    }


class MixedDescent:
    """The free values of a bank from `with_copies`.

    A filter is even or odd, both within a slice and across slices. It has zero mean and unit norm,
    and is held as its DCT. Low frequencies move in smaller steps, since images have far more
    of them. The ``rates`` of the three kinds of values multiply the learning rate.
    """

    def __init__(self, start: FilterBank, rates: Mapping[str, float] = RATES) -> None:
        self._start, self._rates, shape = start, rates, start.filter_shape
        turned = np.rot90(start.kernels[::COPIES], axes=(-2, -1))
        if start.mixing is None or not np.array_equal(turned, start.kernels[1::COPIES]):
            raise ValueError(
                "training a bank with laws needs a shipped one, or one trained from it"
            )
        self._axes = tuple(range(1, 1 + len(shape)))
        spectra = scipy.fft.dctn(start.kernels[::COPIES], axes=self._axes, norm="ortho")
        frequencies = np.indices(shape)
        self._scales = np.linalg.norm(frequencies.T / shape, axis=-1).T ** 0.5
        for odd in (frequencies[-2:].sum(axis=0) % 2 == 1, frequencies[:-2].sum(axis=0) % 2 == 1):
            is_odd = (spectra**2 * np.where(odd, 1, -1)).sum(axis=self._axes, keepdims=True) > 0
            self._scales = self._scales * (odd == is_odd)
        laws, copied = start.laws.copy(), 2 * len(start.weights)
        self._own_rows = np.r_[:copied:COPIES, copied : len(laws)]
        laws[:copied, 0] += np.log(np.append(start.weights, start.thresholds))
        self.values = {
            "spectra": spectra / np.where(self._scales > 0, self._scales, np.inf),
            "mixing": np.log(start.mixing[::COPIES].reshape(-1, len(spectra), COPIES) + 1e-30),
            "laws": laws[self._own_rows],
        }
        self._moments = {name: np.zeros((2, *one.shape)) for name, one in self.values.items()}
        self._typical_norm = np.zeros(())

    def state(self) -> Arrays:
        """Return all that `step` changes."""
        moments = {f"{name} moments": one for name, one in self._moments.items()}
        return {**self.values, **moments, "typical norm": self._typical_norm}

    def restore(self, state: Arrays) -> None:
        """Go back to a `state`."""
        self.values = {name: state[name] for name in RATES}
        self._moments = {name: state[f"{name} moments"] for name in RATES}
        self._typical_norm = state["typical norm"]

    def _unit_spectra(self) -> tuple[NDArray, NDArray]:
        spectra = self.values["spectra"] * self._scales
        norms = np.sqrt((spectra**2).sum(axis=self._axes, keepdims=True))
        return spectra / norms, norms

    def bank(self) -> FilterBank:
        """Return the present bank."""
        filters = scipy.fft.idctn(self._unit_spectra()[0], axes=self._axes, norm="ortho")
        bank = with_copies(filters, np.exp(self.values["mixing"]), self.values["laws"])
        return replace(bank, refinement=self._start.refinement, training=self._start.training)

    def gradient(self, by_bank: Arrays) -> Arrays:
        """Return the gradient by `values` from that by the kernels, the mixing and the laws."""
        (spectra, norms), mixing = self._unit_spectra(), np.exp(self.values["mixing"])
        orders = tap_orders(spectra.shape[1:], True).argsort()
        copies = by_bank["kernels"].reshape(len(spectra), *orders.shape)
        taps = np.take_along_axis(copies, orders[None], -1).sum(axis=1).reshape(spectra.shape)
        change = scipy.fft.dctn(taps, axes=self._axes, norm="ortho")
        change -= spectra * (change * spectra).sum(axis=self._axes, keepdims=True)
        blocks = by_bank["mixing"].reshape(len(mixing), COPIES, len(spectra), COPIES)
        return {
            "spectra": change * self._scales / norms,
            "mixing": mixing * sum(blocks[:, g][..., _PRODUCTS[g]] for g in range(COPIES)),
            "laws": np.add.reduceat(by_bank["laws"], self._own_rows),
        }

    def step(self, by_bank: Arrays, rate: float, done: int) -> None:
        """Take the step that follows ``done`` earlier ones."""
        gradient = self.gradient(by_bank)
        fast, slow = (max(1 - decay, 1 / (done + 1)) for decay in (MEAN_DECAY, SQUARE_DECAY))
        norm = float(np.linalg.norm([np.linalg.norm(one) for one in gradient.values()])) + 1e-30
        kept = min(norm, GRADIENT_CLIP * float(self._typical_norm) or norm)
        self._typical_norm = self._typical_norm + slow * (kept - self._typical_norm)
        for name, (mean, square) in self._moments.items():
            mean += fast * (gradient[name] * kept / norm - mean)
            square += slow * ((gradient[name] * kept / norm) ** 2 - square)
            step = (
                rate
                * self._rates[name]
                * mean
                / (np.sqrt(square) + 1e-4 * np.sqrt(square.mean()) + 1e-30)
            )
            self.values[name] = self.values[name] - step
        self.values["spectra"] /= self._unit_spectra()[1]
