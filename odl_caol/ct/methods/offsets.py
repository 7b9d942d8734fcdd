"""The data term with an unknown offset for each detector cell."""

from numpy.typing import NDArray

from odl_caol._spaces import Element, element_of, weights_of
from odl_caol.functionals.least_squares import WeightedLeastSquares
from odl_caol.kernels.arrays import like


class OffsetLeastSquares(WeightedLeastSquares):
    """``min_b ||A x + b - y||_W^2 / 2 + sum_c b_c^2 / (2 v_c)``, for cells c of variances v.

    The offsets b are a second block of BPEG-M whose update is exact and takes no projection. As
    with the codes, it is done within each gradient, so that they keep up with the image's momentum.
    """

    def __init__(self, fit: WeightedLeastSquares, variances: NDArray) -> None:
        super().__init__(fit.operator, fit.data, fit.weights)
        weights = self.weights.data
        scaled = like(variances * weights_of(self.operator.range), weights)
        self._gains = scaled / (1 + scaled * weights.sum(0))

    def weigh(self, residual: Element) -> Element:
        weights = self.weights.data
        offsets = self._gains * (weights * residual.data).sum(0)
        return element_of(residual.space, weights * (residual.data - offsets))

    def diagonal_majorizer(self) -> Element:
        # Free offsets only lower the curvature.
        return self._adjoint(self.weights * self.operator(self.domain.one()))
