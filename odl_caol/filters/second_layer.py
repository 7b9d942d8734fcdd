"""A trained second layer, carried over to other filters."""

from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.linalg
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


def _set_in(kernels: NDArray, shape: NDArray) -> NDArray:
    spare = shape - kernels.shape[1:]
    return np.pad(kernels, [(0, 0), *zip(spare // 2, spare - spare // 2, strict=True)])


def with_second_layer(bank: FilterBank, trained: FilterBank) -> FilterBank:
    """Return a bank's filters beside a trained bank's, each with half of the weight.

    They get a copy of the trained terms and laws. Each copy mixes them so that its power spectrum
    is as near as can be to the original's. Alone, they would round off the edges of sharp objects.
    """
    rows = without_low_pass(bank)[1]
    kernels = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).reshape(-1, *bank.filter_shape)
    shape = np.maximum(bank.filter_shape, trained.filter_shape)
    sizes = 2 * shape + 2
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
    by_weight, by_threshold, others = np.split(trained.laws, [len(mixing), 2 * len(mixing)])
    return replace(
        trained,
        kernels=np.concatenate([_set_in(one, shape) for one in (kernels, trained.kernels)]),
        mixing=scipy.linalg.block_diag(mixing, trained.mixing),
        weights=np.tile(trained.weights / 2, 2),
        thresholds=np.tile(trained.thresholds, 2),
        laws=np.vstack([by_weight, by_weight, by_threshold, by_threshold, others]),
        training=bank.training,
    )
