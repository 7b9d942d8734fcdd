"""BPEG-M without CAOL: non-negative matrix factorisation from ODL's own functionals."""

import numpy as np
import odl
from _common import report, requested_size
from odl.core.space.base_tensors import Tensor
from odl.functionals import Functional, IndicatorNonnegativity, L2NormSquared

import odl_caol

size, rank, rng = requested_size(), 4, np.random.default_rng(0)
truth = rng.random((size, rank)) @ rng.random((rank, size))
noisy = truth + 0.1 * rng.standard_normal(truth.shape)
# Both factors are stored as (rank, size), so that the other one acts along the first axis.
space = odl.rn((rank, size))
left, right = (space.element(rng.random(space.shape)) for _ in range(2))


def factor_block(factor: Tensor, other: Tensor, data: np.ndarray) -> odl_caol.Block:
    def misfit() -> Functional:
        product = odl.MatrixOperator(other.data.T.copy(), domain=space, axis=0)
        return L2NormSquared(product.range).translated(data) * product

    def majorizer() -> np.ndarray:
        return 2 * other.data @ other.data.T @ np.ones(space.shape)

    return odl_caol.Block(
        factor, misfit, IndicatorNonnegativity(space), majorizer, extrapolation="nesterov"
    )


history = odl_caol.bpegm(
    [factor_block(left, right, noisy.T), factor_block(right, left, noisy)], 200
)
print(f"cost {history.costs[0]:.1f} to {history.costs[-1]:.1f}")
report(truth, noisy, left.data.T @ right.data)
