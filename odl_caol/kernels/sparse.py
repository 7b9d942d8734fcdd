"""Sparse matrices that act on NumPy arrays and on tensors alike."""

import numpy as np
import scipy.sparse
from array_api_compat import array_namespace

from odl_caol.kernels.arrays import Array, is_tensor, like


class SparseMap:
    """A sparse matrix that acts along one axis of arrays like ``model``, on their device."""

    def __init__(self, matrix: scipy.sparse.sparray, model: Array) -> None:
        self.matrix = matrix = scipy.sparse.csr_array(matrix, copy=True)
        matrix.eliminate_zeros()
        is_diagonal = np.array_equal(matrix.indices, np.arange(max(matrix.shape)))
        counts = np.diff(matrix.indptr)
        self._is_identity = is_diagonal and (counts == 1).all() and (matrix.data == 1).all()
        if is_tensor(model) and not self._is_identity:
            # All rows get as many entries, so that one gather serves them all.
            used = np.arange(max(counts.max(), 1))[:, None] < counts
            columns, shares = np.zeros(used.shape, np.int64), np.zeros(used.shape)
            columns.T[used.T], shares.T[used.T] = matrix.indices, matrix.data
            self._columns = array_namespace(model).asarray(columns, device=model.device)
            self._shares = like(shares, model)

    def __call__(self, values: Array, axis: int = -1) -> Array:
        """Return the product along an axis."""
        if self._is_identity:
            return values
        if not is_tensor(values):
            lines = np.moveaxis(values, axis, 0)
            product = (self.matrix @ lines.reshape(len(lines), -1)).astype(values.dtype, copy=False)
            return np.moveaxis(product.reshape(-1, *lines.shape[1:]), 0, axis)
        if axis % values.ndim != values.ndim - 1:
            return self(values.movedim(axis, -1)).movedim(-1, axis)
        return (values[..., self._columns] * self._shares).sum(-2)
