"""Filters across the channels of one image, which sparsify its spatial filters' responses."""

import math
from functools import partial
from typing import Any

import numpy as np
import odl
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.checking.values import finite, positive, whole
from odl_caol.functionals.tight_frame import IndicatorTightFrame
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.learning.objective import ExactCodes
from odl_caol.learning.patch_domain import threshold_patches
from odl_caol.solvers.bpegm import Block, bpegm
from odl_caol.solvers.majorizers import MatrixMajorizer
from odl_caol.spaces.elements import array_of

MOST_RESPONSES = 100_000  # a channel, which is ample for a matrix of a few rows
THRESHOLD = 2.0  # over the responses' root mean square


def responses_of(channels: Array) -> NDArray:
    """Return, a channel a row, a sample of the differences between neighbouring pixels."""
    xp, rows = array_namespace(channels), []
    for axis in range(1, channels.ndim):
        steps = xp.diff(channels, axis=axis).reshape(len(channels), -1)
        stride = math.ceil(steps.shape[1] * (channels.ndim - 1) / MOST_RESPONSES)
        rows.append(steps[:, :: max(stride, 1)])
    return to_numpy(xp.concat(rows, axis=1)).astype(np.float64)


def sparsifying_rotation(
    responses: NDArray, alpha: float | None = None, iterations: int = 50
) -> NDArray:
    """Return `learn_channel_filters` of some ``responses``, a channel a row."""
    count, hessian = len(responses), responses @ responses.T
    if alpha is None:
        alpha = THRESHOLD**2 * (np.mean(responses**2) or 1) / 2
    # In the scaling of (P1), a tight frame's filters have the squared norm 1 / R.
    filters = odl.rn((count, count)).element(np.linalg.eigh(hessian)[1].T / math.sqrt(count))
    codes = ExactCodes(filters.space, hessian, partial(threshold_patches, responses, alpha / count))
    block = Block(filters, codes, IndicatorTightFrame(filters.space), MatrixMajorizer(hessian))
    bpegm(block, iterations, tolerance=1e-4, cost=False)
    rows = math.sqrt(count) * filters.data
    rows = rows[np.argsort(-np.vecdot(rows @ hessian, rows), kind="stable")]
    return rows * np.where(rows.sum(axis=1, keepdims=True) < 0, -1, 1)


def learn_channel_filters(
    channels: Any, alpha: float | None = None, *, max_iterations: int = 50
) -> NDArray:
    """Learn the filters of a `MultichannelRegularizer` from the channels of an image.

    This is CAOL's (P1) for filters that span all channels, on the differences between neighbouring
    pixels. BPEG-M solves it from their principal components.

    Parameters
    ----------
    channels
        A real array ``(C, *shape)``, or an element of a product space. It may be noisy.
    alpha
        Responses under ``sqrt(2 alpha)`` count as zero. By default that is twice their usual size.
    max_iterations
        The most steps of BPEG-M.

    Returns
    -------
    numpy.ndarray
        An orthogonal matrix ``(C, C)``, a filter a row. The strongest response comes first, which
        is what the channels have in common.

    Examples
    --------
    >>> grey = np.kron(np.eye(3), np.ones((4, 4)))
    >>> learn_channel_filters([0.6 * grey, 0.8 * grey])[0].round(3).tolist()
    [0.6, 0.8]
    """
    if np.ma.is_masked(channels):
        raise ValueError("channels has masked pixels: fill them in, or cut them off")
    values = finite("channels", to_numpy(array_of(channels)), real=True)
    if values.ndim < 2 or max(values.shape[1:]) < 2 or not values.size:
        raise ValueError(f"channels must have the shape (C, *image shape), got {values.shape}")
    alpha = None if alpha is None else positive("alpha", alpha)
    steps = whole("max_iterations", max_iterations, 0)
    return sparsifying_rotation(responses_of(values), alpha, steps)
