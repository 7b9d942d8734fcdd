"""The proximal operator of a regularizer that has none in closed form."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from odl_caol.checking.values import non_negative, positive
from odl_caol.functionals.smooth import Differentiable, SmoothFunctional
from odl_caol.kernels.arrays import to_numpy
from odl_caol.kernels.autograd import is_tracked
from odl_caol.solvers.bpegm import Block, bpegm
from odl_caol.spaces.elements import (
    Element,
    FunctionOperator,
    array_of,
    copy_of,
    element_of,
)

MOST_STEPS = 2000
# By the bytes of a real number: the relative error to reach, and the least step above rounding.
TOLERANCES = {4: (1e-4, 3e-7), 8: (1e-7, 1e-15)}


class IterativeProximal(Differentiable):
    """A regularizer whose proximal is found by BPEG-M, under its ``curvature_bound``."""

    curvature_bound: Any

    def _nearby_minimum(self, steps: Any, point: Element) -> Element:
        if is_tracked(values := array_of(point)):
            raise ValueError(
                "autograd cannot follow this proximal: detach the tensor, or use that of "
                "odl_caol.torch.Regularizer"
            )
        space, gradient = self.domain, self.gradient
        pull = element_of(space, np.broadcast_to(1 / steps, space.shape))
        pulls = array_of(pull)
        cost = SmoothFunctional(
            space,
            lambda x: self(x) + complex((pull * (x - point)).inner(x - point)).real / 2,
            lambda x: element_of(space, array_of(gradient(x)) + pulls * (array_of(x) - values)),
        )
        curvature = to_numpy(self.curvature_bound) + 1 / steps
        # A step is the remaining error over this condition number, or more.
        condition = float(np.max(curvature) * np.max(steps))
        error, rounding = TOLERANCES[values.real.itemsize]
        block = Block(copy_of(point), cost, majorizer=curvature, extrapolation="nesterov")
        history = bpegm(block, MOST_STEPS, tolerance=max(error / condition, rounding), cost=False)
        if not history.converged:
            warnings.warn(
                f"the proximal has not settled in {MOST_STEPS} steps: take a smaller step size",
                stacklevel=2,
            )
        return block.x

    def proximal(self, sigma: float | Element) -> FunctionOperator:
        """Return ``v -> argmin_x g(x) + ||x - v||^2 / (2 sigma)``; ``sigma`` may be an element.

        It descends from v. A convex g gets its minimiser, to a relative error of about 1e-4 in
        single precision and 1e-7 in double. Any other gets a stationary point.
        """
        if np.isscalar(sigma):
            steps: Any = positive("sigma", sigma)
        else:
            steps = non_negative("sigma", to_numpy(array_of(sigma)).real)
            positive("the least sigma", float(np.min(steps)))
        return FunctionOperator(self.domain, partial(self._nearby_minimum, steps))
