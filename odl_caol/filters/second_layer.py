"""A trained second layer, carried over to other filters."""

from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.optimize
from numpy.typing import NDArray

from odl_caol.filters.bank import FilterBank

# Images have their power at low frequencies, so that is where the spectra must agree most.
CORNER = 0.08  # cycles a pixel


def without_low_pass(bank: FilterBank) -> tuple[NDArray, NDArray]:
    """Return which filters are no low-pass ones, and those less their means, a filter a row.

    A low-pass filter would penalise the image's level, not its roughness.
    """
    rows = bank.matrix.T.astype(np.float64)
    varying = rows - rows.mean(axis=1, keepdims=True)
    kept = np.linalg.norm(varying, axis=1) > 0.5 * np.linalg.norm(rows, axis=1)
    if not kept.any():
        raise ValueError("the bank holds only low-pass filters")
    return kept, varying[kept]


def with_second_layer(bank: FilterBank, trained: FilterBank) -> FilterBank:
    """Return a bank's filters under the terms and the laws of a trained one.

    Each term mixes the new filters so that its power spectrum is as near as can be to what it was.
    """
    rows = without_low_pass(bank)[1]
    kernels = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).reshape(-1, *bank.filter_shape)
    sizes = 2 * np.maximum(bank.filter_shape, trained.filter_shape) + 2
    frequencies = np.meshgrid(*map(scipy.fft.fftfreq, sizes), indexing="ij")
    emphasis = 1 / (np.square(frequencies).sum(axis=0).ravel() + CORNER**2)
    ours, theirs = (
        emphasis * np.abs(scipy.fft.fftn(one, sizes)).reshape(len(one), -1) ** 2
        for one in (kernels, trained.kernels)
    )
    mixing = [
        scipy.optimize.nnls(ours.T, wanted, maxiter=100 * len(ours))[0]
        for wanted in trained.mixing @ theirs
    ]
    return replace(trained, kernels=kernels, mixing=mixing, training=bank.training)
