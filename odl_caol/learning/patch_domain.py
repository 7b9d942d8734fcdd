"""The two patch-domain baselines, in the scaling of the CAOL cost."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import positive
from odl_caol.functionals.filter_constraint import FilterFunctional, filter_rows
from odl_caol.functionals.tight_frame import IndicatorTightFrame
from odl_caol.kernels.arrays import to_numpy
from odl_caol.kernels.padding import pad, tap_windows
from odl_caol.kernels.runtime import single_threaded_blas
from odl_caol.learning import statistics
from odl_caol.learning.caol import LearningResult, filter_element, learning_result, starting_bank
from odl_caol.learning.objective import ExactCodes, threshold_sweep
from odl_caol.learning.training_set import TrainingSet, usable_patches
from odl_caol.machine.memory import fits_in_memory
from odl_caol.solvers.bpegm import Block, bpegm
from odl_caol.solvers.majorizers import MatrixMajorizer
from odl_caol.spaces.elements import Element, Space


def _patch_matrix(training: TrainingSet) -> NDArray:
    shape = (math.prod(training.filter_shape), training.pixels)
    fits_in_memory("storing all patches", 3.5 * math.prod(shape) * training.dtype.itemsize)
    patches, start = np.empty(shape, training.dtype), 0
    for image in training:
        padded = pad(to_numpy(image), training.filter_shape, training.boundary)
        size = math.prod(image.shape)
        for tap, window in enumerate(tap_windows(image.shape, training.filter_shape)):
            patches[tap, start : start + size] = padded[window].ravel()
        if (usable := usable_patches(image, training.filter_shape, training.boundary)) is not None:
            patches[:, start : start + size] *= usable.ravel()
        start += size
    return patches


def threshold_patches(patches: NDArray, alpha: float, kernels: NDArray) -> tuple[NDArray, float]:
    """Return what `threshold_sweep` does, for stored ``patches``, one a column."""
    codes = kernels.reshape(len(kernels), -1).astype(patches.dtype) @ patches
    sizes, threshold = np.abs(codes), math.sqrt(2 * alpha)
    codes *= sizes >= threshold
    np.minimum(sizes, threshold, out=sizes)
    cost = np.square(sizes, out=sizes).sum(dtype=np.float64) / 2
    return (codes @ patches.conj().T).reshape(kernels.shape), float(cost)


def learn_patch_tight_frame(
    images: Any,
    filter_shape: Sequence[int] = (7, 7),
    alpha: float | None = None,
    *,
    init: Any = "dct",
    boundary: str = "circular",
    max_iterations: int = 200,
    tolerance: float = 0.0,
    seed: int | None = 0,
    callback: Callable[[Element], Any] | None = None,
) -> LearningResult:
    """Learn the data-driven tight frame of Cai et al. (2014) from a stored matrix of all patches.

    It gives the filters of (P1) with K = R, and needs about 3 R times the images' memory. The
    parameters are those of `learn_filters`.
    """
    start = starting_bank(init, filter_shape, math.prod(filter_shape), seed)
    training = TrainingSet(images, start.filter_shape, boundary)
    alpha = (
        statistics.alpha_from_differences(training) if alpha is None else positive("alpha", alpha)
    )
    filters, patches = filter_element(start, training), _patch_matrix(training)
    constraint = IndicatorTightFrame(filters.space)
    filters.assign(constraint.proximal(1.0)(filters))
    hessian = (patches.conj() @ patches.T).astype(filters.dtype)
    smooth = ExactCodes(filters.space, hessian, partial(threshold_patches, patches, alpha))
    block = Block(filters, smooth, constraint, MatrixMajorizer(hessian))
    history = bpegm(block, max_iterations, tolerance=tolerance, callback=callback)
    return learning_result(
        filters, training, history, {"model": "patch tight frame", "alpha": alpha}
    )


class _Conditioning(FilterFunctional):
    """``weight (R ||D||_F^2 / 2 - log |det(sqrt(R) D)|)``, least at the tight frames."""

    def __init__(self, space: Space, weight: float) -> None:
        super().__init__(space)
        self._weight = weight

    def _call(self, x: Element) -> float:
        unit = filter_rows(x) * math.sqrt(self._taps)
        return self._weight * float(np.linalg.norm(unit) ** 2 / 2 - np.linalg.slogdet(unit)[1])

    def minimize_quadratic(self, matrix: NDArray, linear: Element, current: Element) -> Element:
        """Return the closed-form update of Ravishankar and Bresler."""
        factor = np.linalg.cholesky(matrix + self._weight * self._taps * np.eye(self._taps))
        left, values, right = np.linalg.svd(np.linalg.solve(factor, filter_rows(linear).T))
        values = (values + np.sqrt(values**2 + 4 * self._weight)) / 2
        return self._element(np.linalg.solve(factor.conj().T, (left * values) @ right).T)


def learn_square_transform(
    images: Any,
    filter_shape: Sequence[int] = (8, 8),
    alpha: float | None = None,
    *,
    conditioning: float = 0.031,
    init: Any = "dct",
    boundary: str = "circular",
    max_iterations: int = 200,
    tolerance: float = 0.0,
    seed: int | None = 0,
    callback: Callable[[Element], Any] | None = None,
) -> LearningResult:
    """Learn the square sparsifying transform of Ravishankar and Bresler (2015); no tight frame.

    With ``W = sqrt(R) D^T`` and the patches X as columns, ``2 R`` times the cost is
    ``||W X - Z||^2 + 2 R alpha ||Z||_0 + lambda (||W||_F^2 / 2 - log |det W|)``, where
    ``lambda = conditioning ||X||_F^2``. A larger ``conditioning`` keeps W nearer to orthogonal.
    The other parameters are those of `learn_filters`, whose sweep it shares.
    """
    start = starting_bank(init, filter_shape, math.prod(filter_shape), seed)
    with single_threaded_blas():
        training = TrainingSet(images, start.filter_shape, boundary)
        alpha = statistics.alpha_from_differences(training) if alpha is None else alpha
        alpha = positive("alpha", alpha)
        filters, hessian = filter_element(start, training), statistics.hessian(training)
        weight = positive("conditioning", conditioning) * np.trace(hessian).real / (2 * len(start))
        if weight == 0:
            raise ValueError("a transform cannot be learned from images that are all zero")
        smooth = ExactCodes(filters.space, hessian, partial(threshold_sweep, training, alpha))
        block = Block(
            filters, smooth, _Conditioning(filters.space, weight), MatrixMajorizer(hessian)
        )
        history = bpegm(block, max_iterations, tolerance=tolerance, callback=callback)
    record = {"model": "square transform", "alpha": alpha, "conditioning": float(conditioning)}
    return learning_result(filters, training, history, record)
