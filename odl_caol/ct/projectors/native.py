"""The native back end: threaded, with an exact transpose, for any 2-D ODL geometry."""

import math

import numpy as np
from numpy.typing import NDArray
from odl.applications import tomo

from odl_caol._checks import whole
from odl_caol._spaces import Space
from odl_caol.ct.projectors.backend import Backend
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.kernels.rays import RayTracer

# Rays farther apart than this many pixels would begin to pass pixels by.
WIDEST_RAY_SPACING = 1.6


def rays_of(geometry: tomo.Geometry, angles: NDArray, places: NDArray) -> tuple[NDArray, NDArray]:
    """Return a point and the unit direction ``[view, place]`` of the rays to detector places."""
    rotations = geometry.rotation_matrix(angles).reshape(-1, 2, 2)
    surface = geometry.detector.surface(places) @ rotations.transpose(0, 2, 1)
    points = geometry.det_refpoint(angles).reshape(-1, 1, 2) + surface
    if hasattr(geometry, "src_position"):
        directions = points - geometry.src_position(angles).reshape(-1, 1, 2)
        return points, directions / np.hypot(directions[..., :1], directions[..., 1:])
    towards_source = geometry.det_to_src(angles, places[0]).reshape(-1, 1, 2)
    return points, np.broadcast_to(-towards_source, points.shape)


def signed_distances(points: NDArray, directions: NDArray) -> NDArray:
    """Return how far each ray passes the origin, positive on its right."""
    return points[..., 0] * directions[..., 1] - points[..., 1] * directions[..., 0]


def widest_cell(geometry: tomo.Geometry) -> float:
    """Return the largest width of a detector cell's beam at the origin."""
    edges = geometry.det_partition.cell_boundary_vecs[0]
    distances = signed_distances(*rays_of(geometry, geometry.angles[:1], edges))
    return float(np.abs(np.diff(distances)).max())


def places_in_cells(geometry: tomo.Geometry, axis: int, count: int) -> NDArray:
    """Return ``[cell, place]``: that many evenly spread places along an axis of the detector."""
    edges = geometry.det_partition.cell_boundary_vecs[axis]
    shares = (np.arange(count) + 0.5) / count - 0.5
    places = geometry.det_partition.coord_vectors[axis][:, None] + np.diff(edges)[:, None] * shares
    return places.clip(edges[0], edges[-1])


def ray_places(space: Space, geometry: tomo.Geometry, rays_per_cell: int | None = None) -> NDArray:
    """Return where ``[cell, ray]`` the rays meet the detector, with several in a wide cell."""
    if rays_per_cell is None:
        pixels = widest_cell(geometry) / space.cell_sides.min()
        rays_per_cell = math.ceil(pixels / WIDEST_RAY_SPACING)
    return places_in_cells(geometry, 0, whole("rays_per_cell", rays_per_cell))


def ray_tracer(
    space: Space, geometry: tomo.Geometry, rays_per_cell: int | None = None
) -> RayTracer:
    """Return the tracer of an ODL space and geometry."""
    places = ray_places(space, geometry, rays_per_cell)
    rays = rays_of(geometry, geometry.angles, places.ravel())
    points, directions = (values.reshape(-1, places.shape[1], 2) for values in rays)
    corner = space.grid.min_pt - space.cell_sides / 2
    return RayTracer(points, directions, space.shape, corner, space.cell_sides)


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
