"""Adam on a bank's filters, weights and thresholds."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.filters.bank import FilterBank
from odl_caol.filters.second_layer import without_low_pass

MEAN_DECAY, SQUARE_DECAY = 0.8, 0.98
# Logarithms of weights and thresholds move this much faster than taps of unit-norm filters.
LOG_RATE = 8.0
GRADIENT_CLIP = 2.0
WHITENING_FLOOR = 1e-3
_STATE = ("values", "mean", "square", "covariance", "typical_norm")


def tap_orders(shape: tuple[int, ...], symmetric: bool) -> NDArray:
    """Return, for each copy of a filter, the taps in that copy's order."""
    taps = np.arange(np.prod(shape)).reshape(shape)
    if not symmetric:
        return taps.reshape(1, -1)
    if len(shape) < 2 or shape[-2] != shape[-1]:
        raise ValueError(f"symmetric needs square filters, got the shape {shape}")
    # The other four symmetries add a half turn, which changes little but a filter's sign.
    mirrors = taps, taps[..., ::-1, :]
    return np.array([np.rot90(one, turns, (-2, -1)).ravel() for one in mirrors for turns in (0, 1)])


class BankDescent:
    """A bank as one row a filter: taps of zero mean and unit norm, then two logarithms."""

    def __init__(self, start: FilterBank, symmetric: bool) -> None:
        kept, varying = without_low_pass(start)
        self._start, self._orders = start, tap_orders(start.filter_shape, symmetric)
        self._norms = np.linalg.norm(varying, axis=1, keepdims=True)
        factors = [start.weights[kept] / len(self._orders), start.thresholds[kept]]
        self.values = np.hstack([varying / self._norms, np.log(factors).T / LOG_RATE])
        self.mean, self.square = np.zeros((2, *self.values.shape))
        self.covariance, self.typical_norm = np.zeros((varying.shape[1],) * 2), np.zeros(())

    def state(self) -> dict[str, NDArray]:
        """Return all that `step` changes."""
        return {name: getattr(self, name) for name in _STATE}

    def restore(self, state: dict[str, NDArray]) -> None:
        """Go back to a `state`."""
        for name in _STATE:
            setattr(self, name, state[name])

    def bank(self) -> FilterBank:
        """Return the present bank."""
        kernels = (self.values[:, :-2] * self._norms)[:, self._orders]
        factors = np.exp(LOG_RATE * self.values[:, -2:]).repeat(len(self._orders), axis=0)
        return replace(
            self._start,
            kernels=kernels.reshape(-1, *self._start.filter_shape),
            weights=factors[:, 0],
            thresholds=factors[:, 1],
        )

    def gradient(self, gradients: dict[str, NDArray]) -> NDArray:
        """Return the gradient by `values`, within its constraints, from those by the bank."""
        filters, count = self.values[:, :-2], len(self.values)
        copies = gradients["kernels"].reshape(count, *self._orders.shape)
        taps = np.take_along_axis(copies, self._orders.argsort()[None], -1).sum(axis=1)
        taps = (taps - taps.mean(axis=1, keepdims=True)) * self._norms
        taps -= filters * (taps * filters).sum(axis=1, keepdims=True)
        sums = [
            gradients[name].reshape(count, -1).sum(axis=1) for name in ("weights", "thresholds")
        ]
        return np.hstack(
            [taps, LOG_RATE * np.exp(LOG_RATE * self.values[:, -2:]) * np.transpose(sums)]
        )

    def _whitened(self, taps: NDArray, share: float, done: int) -> NDArray:
        """Even out the taps' gradients, which are far larger at low frequencies than at high."""
        directions = taps / (np.linalg.norm(taps, axis=1, keepdims=True) + 1e-30)
        self.covariance = self.covariance + share * (directions.T @ directions - self.covariance)
        spectrum, axes = np.linalg.eigh(self.covariance)
        floor = (WHITENING_FLOOR + (done + 1) ** -1.5) * spectrum[-1] + 1e-30
        return taps @ (axes / np.sqrt(spectrum + floor)) @ axes.T

    def step(self, gradients: dict[str, NDArray], rate: float, done: int) -> None:
        """Take the step that follows ``done`` earlier ones."""
        gradient = self.gradient(gradients)
        fast, slow = (max(1 - decay, 1 / (done + 1)) for decay in (MEAN_DECAY, SQUARE_DECAY))
        norm = float(np.linalg.norm(gradient))
        if norm > GRADIENT_CLIP * self.typical_norm > 0:
            gradient *= GRADIENT_CLIP * self.typical_norm / norm
        self.typical_norm = self.typical_norm + slow * (
            np.linalg.norm(gradient) - self.typical_norm
        )
        gradient[:, :-2] = self._whitened(gradient[:, :-2], slow, done)
        squares = gradient**2
        # One scale for all taps of a filter, so that its step keeps its direction.
        squares[:, :-2] = squares[:, :-2].mean(axis=1, keepdims=True)
        self.mean = self.mean + fast * (gradient - self.mean)
        self.square = self.square + slow * (squares - self.square)
        self.values = self.values - rate * self.mean / (np.sqrt(self.square) + 1e-30)
        filters = self.values[:, :-2]
        filters -= filters.mean(axis=1, keepdims=True)
        filters /= np.linalg.norm(filters, axis=1, keepdims=True)
