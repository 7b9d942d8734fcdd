"""The native back end for flat panels on any path, and for upright cylinders.

The fast tracer needs a panel whose columns lie along an axis of the volume. Every view has an axis
that is nearly square to its rays. So it is traced onto such an upright panel, which a homography
then takes to the real one. The views of a helix go in groups, each through its own few slices.
"""

import math
from collections.abc import Iterator

import numpy as np
import odl
from numpy.typing import NDArray
from odl.applications import tomo

from odl_caol.ct.geometry.odl_views import ParallelViews, RolledPanel
from odl_caol.ct.geometry.vectors import VectorGeometry, unit
from odl_caol.ct.projectors.backend import Backend
from odl_caol.ct.projectors.native_volume import NativeVolumeBackend, column_tracer
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.kernels.warps import MARGIN, warp
from odl_caol.spaces.elements import Space

STEEPEST = 0.6  # the sine of a central ray's rise, up to which the columns stay along z
TALLER = 1.3  # a group's slices, over those of one of its views
FEWEST_SLICES = 16  # the vector lanes
UPRIGHT = 1e-9
FINER = 1.3  # the upright panel's cells; at 1, interpolating them makes sharp edges ring


def _upright(views: VectorGeometry, axis: int) -> tuple[VectorGeometry, NDArray]:
    """Return panels along an axis that cover the real ones, and the homographies of [cell, row]."""
    up, (first, centre, across, down) = np.eye(3)[axis], views.poses.swapaxes(0, 1)
    ways, sides = unit(views.ways), np.linalg.norm([across, down], axis=-1)
    level = unit(np.cross(ways, up))
    is_turned = abs(np.vecdot(level, unit(across))) < math.sqrt(0.5)
    width, height = np.where(is_turned, sides[::-1], sides)[..., None]
    width, height = width / FINER, height / FINER
    poses = np.stack(
        [first, centre, width * level, -height * up / np.sqrt(1 - ways[:, [axis]] ** 2)], axis=1
    )

    def homographies(panels: VectorGeometry) -> NDArray:
        return panels.matrices @ np.concatenate(
            [views.corner_frames, np.broadcast_to([0, 0, 1.0], (views.views, 1, 3))], axis=1
        )

    corners = np.array(
        [
            [0, 0, 1],
            [views.cells - 1, 0, 1],
            [0, views.rows - 1, 1],
            [views.cells - 1, views.rows - 1, 1],
        ]
    )
    seen = homographies(VectorGeometry(poses, cells=2, rows=2, detector=views.detector)) @ corners.T
    if (seen[:, 2] <= 0).any():
        raise ValueError(
            "a panel spans so wide an angle that it cannot be traced. Are all lengths in mm?"
        )
    places = seen[:, :2] / seen[:, 2:] - 0.5
    middles = (places.min(axis=2) + places.max(axis=2)) / 2
    poses[:, 1] += np.einsum("vi,vij->vj", middles, poses[:, 2:])
    cells, rows = (
        (np.ceil(np.ptp(places, axis=2).max(axis=0)) + 1 + 2 * MARGIN).astype(int).tolist()
    )
    panels = VectorGeometry(poses, cells=cells, rows=rows, detector=views.detector)
    # ODL counts the rows of both from the other end.
    ours, theirs = (
        np.array([[1, 0, 0], [0, -1, count - 1], [0, 0, 1]]) for count in (views.rows, rows)
    )
    return panels, theirs @ homographies(panels) @ ours


class _Group:
    """Some views with their columns along one axis, and the slices that they cross."""

    def __init__(
        self, views: VectorGeometry, axis: int, space: Space, slices: slice, rays: int | None
    ) -> None:
        self.slices = slices
        self._shape = (views.views, views.cells, views.rows)
        self._matrices = None
        if (
            abs(np.delete(unit(views.poses[:, 3]), axis, axis=1)).max() > UPRIGHT
            or abs(unit(views.poses[:, 2])[:, axis]).max() > UPRIGHT
            or np.ptp(np.sign(views.poses[:, 3, axis]))
        ):
            views, self._matrices = _upright(views, axis)
        geometry = views.to_odl(axis)
        part = odl.uniform_discr_frompartition(space.partition[:, :, slices])
        self._tracer, self._traced = column_tracer(geometry, part, rays), geometry.partition.shape
        assert self._tracer is not None

    def project(self, volume: NDArray) -> NDArray:
        assert self._tracer is not None
        sums = self._tracer.project(volume[..., self.slices])
        if self._matrices is None:
            return sums
        warp(np.ascontiguousarray(sums), self._matrices, rays := np.zeros(self._shape, sums.dtype))
        return rays

    def back_project(self, rays: NDArray) -> NDArray:
        assert self._tracer is not None
        if self._matrices is not None:
            warp(
                sums := np.zeros(self._traced, rays.dtype),
                self._matrices,
                np.ascontiguousarray(rays),
                True,
            )
            rays = sums
        return self._tracer.back_project(rays)


def _runs(ranges: NDArray) -> Iterator[tuple[NDArray, slice]]:
    """Yield views that cross nearly the same slices, given each one's first and last."""
    order = np.argsort(ranges.sum(axis=1), kind="stable")
    order = order[np.diff(ranges[order])[:, 0] > 0]
    most = max(TALLER * np.diff(ranges).max(), FEWEST_SLICES)
    while len(order):
        low, high = np.minimum.accumulate(ranges[order, 0]), np.maximum.accumulate(ranges[order, 1])
        count = int(np.sum(high - low <= most))
        yield order[:count], slice(int(low[count - 1]), int(high[count - 1]))
        order = order[count:]


class PathBackend(Backend):
    """For an ODL geometry that `VectorGeometry` can hold; the transpose is exact."""

    def __init__(
        self,
        geometry: tomo.Geometry,
        vol_space: Space,
        proj_space: Space,
        rays_per_cell: int | None = None,
    ) -> None:
        super().__init__(geometry, vol_space, proj_space)
        views, cuts = VectorGeometry.from_odl(geometry), vol_space.partition
        rises = abs(unit(views.ways))
        axes = np.where((rises[:, 2] < STEEPEST) | views.is_arc, 2, rises.argmin(axis=1))
        radius = math.hypot(*np.maximum(abs(cuts.min_pt), abs(cuts.max_pt))[:2])
        ranges = (views.z_ranges(radius) - cuts.min_pt[2]) / cuts.cell_sides[2] + [
            -MARGIN,
            MARGIN + 1,
        ]
        ranges = ranges.clip(0, cuts.shape[2]).astype(int)
        self._groups = [
            (own[some], _Group(views.take(own[some]), int(axis), vol_space, slices, rays_per_cell))
            for axis in np.unique(axes)
            for own in [np.flatnonzero(axes == axis)]
            for some, slices in _runs(ranges[own])
        ]

    def project(self, image: Array) -> NDArray:
        """Apply the system matrix."""
        volume = to_numpy(image)
        rays = np.zeros(self.proj_space.shape, volume.dtype)
        for views, group in self._groups:
            rays[views] = group.project(volume)
        return rays

    def back_project(self, sinogram: Array) -> NDArray:
        """Apply its exact transpose."""
        rays = to_numpy(sinogram)
        volume = np.zeros(self.vol_space.shape, rays.dtype)
        for views, group in self._groups:
            volume[..., group.slices] += group.back_project(rays[views])
        return volume


def volume_backend(
    geometry: tomo.Geometry, vol_space: Space, proj_space: Space, rays_per_cell: int | None
) -> Backend:
    """Return the fastest native back end for a 3-D geometry."""
    if isinstance(geometry.detector, RolledPanel):
        return PathBackend(geometry, vol_space, proj_space, rays_per_cell)
    is_flat = (
        isinstance(geometry.detector, tomo.Flat2dDetector) and geometry.det_partition.is_uniform
    )
    travels = isinstance(geometry, ParallelViews) or bool(getattr(geometry, "pitch", 0))
    tracer = None if is_flat and travels else column_tracer(geometry, vol_space, rays_per_cell)
    if tracer is None and is_flat:
        return PathBackend(geometry, vol_space, proj_space, rays_per_cell)
    return NativeVolumeBackend(geometry, vol_space, proj_space, rays_per_cell, tracer)
