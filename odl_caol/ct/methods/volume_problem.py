"""A cone beam, or a stack of neighbouring slices, as one problem."""

from functools import partial

import numpy as np
import odl
from numpy.typing import NDArray

from odl_caol._spaces import ArrayOperator, Space
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.grids import image_space
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.methods.long_steps import QuickProblem
from odl_caol.ct.methods.problem import SliceProblem
from odl_caol.ct.projectors.choice import ray_transform
from odl_caol.ct.projectors.native import ray_tracer
from odl_caol.ct.projectors.transform import spatial_strength
from odl_caol.functionals.least_squares import WeightedLeastSquares
from odl_caol.kernels.columns import StackTracer


def _slice_by_slice(function: partial, array: NDArray) -> NDArray:
    return np.stack([function(array[..., k]) for k in range(array.shape[-1])], axis=-1)


def stack_transform(space: Space, geometry: ScanGeometry, backend: str) -> ArrayOperator:
    """Return the map of a volume [x, y, z] to each slice's 2-D sinogram, [view, cell, z]."""
    plane = image_space(space.shape[1::-1], space.cell_sides[0])
    rays = odl.rn((geometry.views, geometry.cells, space.shape[2]), dtype="float32")
    if backend != "native":
        one = ray_transform(plane, geometry, backend).get_impl()
        pair = (partial(_slice_by_slice, function) for function in (one.project, one.back_project))
        return ArrayOperator(space, rays, *pair)
    tracer = StackTracer(ray_tracer(plane, geometry.to_odl()))
    return ArrayOperator(
        space, rays, lambda x: tracer.project(x).reshape(rays.shape), tracer.back_project
    )


class VolumeProblem(QuickProblem):
    """A `QuickProblem` on a grid with layers. Its smooth maps are found on the grid itself."""

    prior_share = 0.8  # a volume's steps are dear, and momentum is stable down to 3 / 4

    def _transform(self, geometry: ScanGeometry) -> odl.Operator:
        if isinstance(geometry, ConeGeometry):
            return ray_transform(
                self.space, geometry, "native" if self.backend == "astra_cpu" else self.backend
            )
        return stack_transform(self.space, geometry, self.backend)

    def _to_range(self, rays: NDArray) -> NDArray:
        return np.moveaxis(rays[::-1], 0, -1)

    def _from_range(self, rays: NDArray) -> NDArray:
        return np.moveaxis(rays, -1, 0)[::-1]

    @property
    def data_fit(self) -> WeightedLeastSquares:
        """The data term. Unless steps are taken on it, its copy of the data is not kept."""
        return self._subsets[1][0] if 1 in self._subsets else self._data_fit(0, 1)

    @property
    def _survey(self) -> SliceProblem:
        return self

    def _enlarged(self, values: NDArray) -> NDArray:
        return values

    @property
    def kappa(self) -> NDArray:
        """EP's spatial factor. It is found anew each time, to spare a volume's memory."""
        return spatial_strength(self._whole_transform, self._to_range(self.weights), squared=False)
