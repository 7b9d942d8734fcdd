"""The native back end for ODL's 3-D geometries."""

import math

import numpy as np
from numpy.typing import NDArray
from odl.applications import tomo

from odl_caol._checks import whole
from odl_caol._spaces import Space
from odl_caol.ct.projectors.backend import Backend
from odl_caol.ct.projectors.rays import WIDEST_RAY_SPACING, cell_widths, places_in_cells, ray_ends
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.kernels.columns import ConeTracer, StackTracer
from odl_caol.kernels.oblique_rays import ObliqueTracer
from odl_caol.kernels.rays import RayTracer

TOLERANCE = 1e-6  # voxels


class NativeVolumeBackend(Backend):
    """For any ``ConeBeamGeometry`` or ``Parallel3dAxisGeometry``; the transpose is exact."""

    def __init__(
        self,
        geometry: tomo.Geometry,
        vol_space: Space,
        proj_space: Space,
        rays_per_cell: int | None = None,
    ) -> None:
        super().__init__(geometry, vol_space, proj_space)
        counts = np.ceil(cell_widths(vol_space, geometry) / WIDEST_RAY_SPACING).astype(int).tolist()
        counts = counts if rays_per_cell is None else [whole("rays_per_cell", rays_per_cell)] * 2
        # As the tracer takes them: the volume's axes, and the sense of the rows.
        self._order: tuple[int, ...]
        self._rows: int
        self._tracer = self._column_tracer(counts[0]) or self._oblique_tracer(counts)

    def _in_voxels(self, u: NDArray, v: NDArray) -> tuple[NDArray, NDArray]:
        """Return the rays' starts from the lowest corner, and their ways to the detector."""
        space, (ends, starts) = self.vol_space, ray_ends(self.geometry, u, v)
        sides = space.cell_sides
        return (starts - space.grid.min_pt) / sides + 0.5, (ends - starts) / sides

    def _oblique_tracer(self, counts: list[int]) -> ObliqueTracer:
        self._order, self._rows = (0, 1, 2), 1
        starts, ways = self._in_voxels(
            *(places_in_cells(self.geometry, *one).ravel() for one in enumerate(counts))
        )
        ways = ways / np.linalg.norm(ways * self.vol_space.cell_sides, axis=-1, keepdims=True)
        views, cells, rows = self.proj_space.shape
        points, directions = (
            one.reshape(views, cells, counts[0], rows, counts[1], 3)
            .swapaxes(2, 3)
            .reshape(-1, math.prod(counts), 3)
            for one in (starts - 0.5, ways)
        )
        return ObliqueTracer(points, directions, self.vol_space.shape)

    def _column_tracer(self, count: int) -> StackTracer | ConeTracer | None:
        """Return the fast tracer, if each column's rays lie in a plane along a grid axis."""
        partition, axis = self.geometry.det_partition, int(np.abs(self.geometry.axis).argmax())
        edges, rows = partition.cell_boundary_vecs[1], partition.shape[1]
        if not np.allclose(
            partition.coord_vectors[1],
            edges[0] + np.ptp(edges) * (np.arange(rows) + 0.5) / rows,
            rtol=0,
            atol=TOLERANCE * np.ptp(edges),
        ):
            return None
        self._order = (*(other for other in range(3) if other != axis), axis)
        rays = self._in_voxels(
            places_in_cells(self.geometry, 0, count).ravel(), np.linspace(edges[0], edges[-1], 3)
        )
        starts, ways = (one[..., self._order].reshape(-1, 3, 3) for one in rays)
        if any(
            np.abs(np.diff(one[..., :2], axis=1)).max() > TOLERANCE
            or np.abs(np.diff(one, 2, axis=1)).max() > TOLERANCE
            for one in (starts, ways)
        ):
            return None
        self._rows = 1 if np.diff((starts + ways)[0, :2, 2]) > 0 else -1
        starts, ways = starts[:, :: self._rows], ways[:, :: self._rows]
        *shape, slices = (self.vol_space.shape[one] for one in self._order)
        sides = self.vol_space.cell_sides[list(self._order)]
        run = np.linalg.norm(ways[:, 0, :2] * sides[:2], axis=1, keepdims=True)
        if run.min() < TOLERANCE:
            return None
        points, directions = (
            one.reshape(-1, count, 2) * sides[:2]
            for one in (starts[:, 0, :2], ways[:, 0, :2] / run)
        )
        paths = RayTracer(points, directions, tuple(shape), np.zeros(2), sides[:2])
        # Heights in slices of the lowest edge, and of a row, at the start and along the whole way.
        (low, thickness), (rise, growth) = (
            (one[:, 0, 2], (one[:, 2, 2] - one[:, 0, 2]) / rows) for one in (starts, ways)
        )
        if rows == slices and np.abs([low, rows * (thickness - 1), rise, growth]).max() < 1e-4:
            return StackTracer(paths)
        with np.errstate(divide="ignore", invalid="ignore"):  # along the axis that is not walked
            first, each = ((0.5 - starts[:, 0, :2]) / ways[:, 0, :2]).T, 1 / ways[:, 0, :2].T
            heights = np.stack(
                [low + rise * first, rise * each, thickness + growth * first, growth * each], -1
            )
        slopes = (
            np.array([rise, growth]).reshape(2, len(self.geometry.angles), -1, count) * sides[2]
        )
        slopes = (slopes / run.reshape(slopes.shape[1:])).mean(axis=-1, keepdims=True)
        if np.allclose(slopes, slopes[:, :1], rtol=0, atol=1e-9):
            slopes = slopes[:, :1]
        return ConeTracer(
            paths, heights, np.hypot(1, slopes[0] + slopes[1] * (np.arange(rows) + 0.5)), slices
        )

    def project(self, image: Array) -> NDArray:
        """Apply the system matrix."""
        sums = self._tracer.project(np.ascontiguousarray(to_numpy(image).transpose(self._order)))
        return sums.reshape(self.proj_space.shape)[..., :: self._rows]

    def back_project(self, sinogram: Array) -> NDArray:
        """Apply its exact transpose."""
        volume = self._tracer.back_project(to_numpy(sinogram)[..., :: self._rows])
        return volume.transpose(np.argsort(self._order))
