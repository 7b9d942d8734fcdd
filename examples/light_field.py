"""Recover five sub-aperture views of a scene with two depths from a focal stack of three."""

import numpy as np
import odl
import scipy.sparse
from _common import picture, report, requested_size

import odl_caol

size, views = requested_size(), np.arange(-2, 3)


def light_field(seed: int) -> np.ndarray:
    """Return ``[view, row, column]``: a near square that shifts against a far background."""
    background, square = picture(size, seed), np.zeros((size, size), bool)
    square[size // 3 : size // 2, size // 3 : size // 2] = True
    return np.array(
        [np.where(np.roll(square, s, 1), 0.9, np.roll(background, -s, 1)) for s in views]
    )


def photograph(space: odl.core.space.base_tensors.TensorSpace, focus: int) -> odl.Operator:
    """Return the mean over the views, each shifted in proportion to its place in the aperture."""
    shifts = [np.roll(np.eye(size), focus * s, axis=0) / len(views) for s in views]
    matrix = scipy.sparse.hstack(
        [scipy.sparse.kron(scipy.sparse.eye(size), shift) for shift in shifts]
    )
    return odl.MatrixOperator(matrix.tocoo()) * odl.FlatteningOperator(space)


truth = light_field(0)
space = odl.rn(truth.shape)
camera = odl.BroadcastOperator(*(photograph(space, focus) for focus in (-1, 0, 1)))
stack = camera(truth)
bank = odl_caol.learn_filters(
    [light_field(seed) for seed in (1, 2)],
    (3, 3, 3),
    alpha=1e-4,
    boundary="symmetric",
    accelerate=True,
    max_iterations=40,
).filters
start = np.array([stack[1].data.reshape(size, size)] * len(views))
result = odl_caol.recover(
    camera,
    stack,
    bank,
    alpha=1e-4,
    gamma=0.01,
    penalty="log",
    boundary="symmetric",
    constraint=(0, 1),
    initial=start,
)
report(truth, start, result.image.data)
