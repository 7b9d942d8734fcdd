"""What learning needs to know of the images before it starts: curvature, and a threshold."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import one_of
from odl_caol.filters.starts import checked_shape
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.kernels.codes import CodeMap
from odl_caol.learning.training_set import TrainingSet, sweep_usable

MAJORIZERS = ("exact", "diagonal", "scaled-identity", "lipschitz")
DIFFERENCE_QUANTILE = 0.95
# Sizes are counted in logarithmic bins, so that shards add and no differences are stored.
BINS_PER_OCTAVE, OCTAVES = 64, 128


def normal_product(kernels: NDArray, boundary: str, image: Array) -> NDArray:
    """Return ``Psi^H Psi d_k`` for one image, a row a filter."""
    product = sweep_usable(image, kernels, boundary, ("correlation",), CodeMap()).correlation
    return product.reshape(len(kernels), -1)


def _absolute_row_sums(ones: NDArray, boundary: str, image: Array) -> NDArray:
    return normal_product(ones, boundary, abs(image))[0]


def hessian(training: TrainingSet) -> NDArray:
    """Return ``sum_l Psi_l^H Psi_l``."""
    impulses = np.eye(math.prod(training.filter_shape)).reshape(-1, *training.filter_shape)
    columns = training.sum(partial(normal_product, impulses, training.boundary)).T
    return (columns + columns.conj().T) / 2


def majorizer_matrix(training: TrainingSet, kind: str) -> NDArray:
    """Return the R x R majorizer of that kind."""
    one_of("majorizer", kind, MAJORIZERS)
    shape, boundary = training.filter_shape, training.boundary
    identity = np.eye(math.prod(shape))
    if kind == "diagonal":
        return np.diag(training.sum(partial(_absolute_row_sums, np.ones((1, *shape)), boundary)))
    if kind == "scaled-identity":
        if boundary != "circular":
            raise ValueError(
                f"the scaled-identity majorizer is defined for the circular boundary only, got "
                f"{boundary!r}"
            )
        first = identity[:1].reshape(1, *shape)
        return np.abs(training.sum(partial(normal_product, first, boundary))).sum() * identity
    exact = hessian(training)
    return exact if kind == "exact" else np.linalg.eigvalsh(exact)[-1] * identity


def filter_majorizer(
    images: Any, filter_shape: Sequence[int], kind: str = "exact", boundary: str = "circular"
) -> NDArray:
    """Return the R x R matrix ``M_D`` of the filter update.

    ``kind`` is ``"exact"`` (the Hessian), ``"diagonal"``, ``"lipschitz"`` (the Hessian's largest
    eigenvalue, as in BPG) or ``"scaled-identity"``. The last is as the paper prints it, and may
    fail to bound the Hessian.
    """
    return majorizer_matrix(TrainingSet(images, checked_shape(filter_shape), boundary), kind)


def _difference_histogram(image: Array) -> NDArray:
    pixels = image if np.ma.isMaskedArray(image) else to_numpy(image)
    counts = np.zeros(2 * OCTAVES * BINS_PER_OCTAVE)
    for axis in range(pixels.ndim):
        sizes = np.ma.compressed(np.abs(np.diff(pixels, axis=axis)))
        # Differences at the level of rounding are no edges.
        sizes = sizes[sizes > 1e-6 * np.abs(np.ma.getdata(pixels)).max()]
        bins = (np.log2(sizes, dtype=np.float64) + OCTAVES) * BINS_PER_OCTAVE
        counts += np.bincount(bins.clip(0, len(counts) - 1).astype(int), minlength=len(counts))
    return counts


def alpha_from_differences(training: TrainingSet) -> float:
    """Return `estimate_alpha` of a training set."""
    counts = training.sum(_difference_histogram).cumsum()
    if counts[-1] == 0:
        raise ValueError("alpha cannot be estimated, since every image is constant")
    place = np.searchsorted(counts, DIFFERENCE_QUANTILE * counts[-1])
    difference = 2 ** ((place + 0.5) / BINS_PER_OCTAVE - OCTAVES)
    return float(difference**2 / (4 * math.prod(training.filter_shape)))


def estimate_alpha(images: Any, filter_shape: Sequence[int] = (7, 7)) -> float:
    """Return the paper's ``alpha_est``; it advises an alpha between a tenth of this and this.

    Its threshold ``sqrt(2 alpha)`` lies above 95% of the non-zero responses to the first
    differences ``[1, -1] / sqrt(2 R)``.
    """
    return alpha_from_differences(TrainingSet(images, checked_shape(filter_shape), "circular"))
