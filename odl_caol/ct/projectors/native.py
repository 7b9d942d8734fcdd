"""The native back end: threaded, with an exact transpose, for any 2-D ODL geometry."""

import math

from numpy.typing import NDArray
from odl.applications import tomo

from odl_caol.checking.values import whole
from odl_caol.ct.geometry.odl_rays import WIDEST_RAY_SPACING, cell_widths, places_in_cells, rays_of
from odl_caol.ct.projectors.backend import Backend
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.kernels.rays import RayTracer
from odl_caol.spaces.elements import Space


def ray_tracer(
    space: Space, geometry: tomo.Geometry, rays_per_cell: int | None = None
) -> RayTracer:
    """Return the tracer through the first two axes of an ODL space."""
    if rays_per_cell is None:
        rays_per_cell = math.ceil(cell_widths(space, geometry)[0] / WIDEST_RAY_SPACING)
    places = places_in_cells(geometry, 0, whole("rays_per_cell", rays_per_cell))
    rays = rays_of(geometry, geometry.angles, places.ravel())
    points, directions = (values.reshape(-1, places.shape[1], 2) for values in rays)
    corner = space.grid.min_pt - space.cell_sides / 2
    return RayTracer(points, directions, space.shape[:2], corner, space.cell_sides)


class NativeBackend(Backend):
    """For ``RayTransform(impl=NativeBackend)``. It computes on the CPU, also for PyTorch spaces."""

    def __init__(
        self,
        geometry: tomo.Geometry,
        vol_space: Space,
        proj_space: Space,
        rays_per_cell: int | None = None,
    ) -> None:
        super().__init__(geometry, vol_space, proj_space)
        self.tracer = ray_tracer(vol_space, geometry, rays_per_cell)

    def project(self, image: Array) -> NDArray:
        """Apply the system matrix."""
        return self.tracer.project(to_numpy(image)).reshape(self.proj_space.shape)

    def back_project(self, sinogram: Array) -> NDArray:
        """Apply its exact transpose."""
        return self.tracer.back_project(to_numpy(sinogram))
