"""ODL's ASTRA back end for slices on the CPU, behind a flat detector that it takes correctly.

ODL refuses arcs, and drops a parallel detector's offset and direction.
"""

import math
import warnings

import numpy as np
import odl
import scipy.sparse
from numpy.typing import NDArray
from odl.applications import tomo

from odl_caol.ct.geometry.odl_rays import rays_of, signed_distances
from odl_caol.ct.projectors.backend import Backend
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.kernels.astra_calls import LOCK
from odl_caol.operators.resampling import overlap_matrix
from odl_caol.spaces.elements import Element, Space, element_of, weights_of

PLAIN_CELLS_PER_CELL = 2


def _standard_position(
    geometry: tomo.Geometry,
) -> tuple[odl.RectPartition, float | None, NDArray]:
    """Return the views, the source's radius and the cells' edges for ODL's usual flat detector."""
    points, directions = rays_of(
        geometry, geometry.angles, geometry.det_partition.cell_boundary_vecs[0]
    )
    radius = None
    if isinstance(geometry, tomo.FanBeamGeometry):
        sources = geometry.src_position(geometry.angles).reshape(-1, 1, 2)
        radius = float(np.linalg.norm(sources[0]))
        axes = -sources / radius
        places = 2 * radius * signed_distances(directions, axes) / (directions * axes).sum(-1)
    else:
        axes, places = directions[:, :1], signed_distances(points, directions)
    turn = np.exp(1j * (np.arctan2(-axes[:, 0, 0], axes[:, 0, 1]) - geometry.angles))
    steady = np.allclose(turn, turn[0]) and np.allclose(np.linalg.norm(axes, axis=-1), 1)
    if not steady or np.abs(places - places[0]).max() > 1e-6 * np.ptp(places):
        raise ValueError(
            "ASTRA takes an arc or parallel detector only if it turns rigidly about the "
            "origin, without a translation or shifts: use backend='native'"
        )
    start, views = float(np.angle(turn[0])), geometry.motion_partition
    views = odl.nonuniform_partition(
        geometry.angles + start, min_pt=views.min_pt + start, max_pt=views.max_pt + start
    )
    return views, radius, places[0]


def _plain_detector(geometry: tomo.Geometry) -> tuple[tomo.Geometry, scipy.sparse.csr_array | None]:
    """Return our own cells if ASTRA takes them, else finer ones and the matrix that averages."""
    uniform, is_fan = geometry.det_partition.is_uniform, isinstance(geometry, tomo.FanBeamGeometry)
    if uniform and is_fan and geometry.det_curvature_radius is None:
        return geometry, None
    views, radius, edges = _standard_position(geometry)
    way = -1 if edges[0] > edges[-1] else 1
    edges, half = edges[::way], np.abs(edges).max()
    if not is_fan and uniform and way == 1 and abs(edges[0] + edges[-1]) < 1e-9 * half:
        cells, matrix = odl.uniform_partition(-half, half, len(edges) - 1), None
    else:
        count = math.ceil(2 * half * PLAIN_CELLS_PER_CELL / np.diff(edges).min())
        cells = odl.uniform_partition(-half, half, count)
        matrix = overlap_matrix(edges, cells.cell_boundary_vecs[0]).astype(np.float32)[::way]
    if is_fan:
        return tomo.FanBeamGeometry(views, cells, radius, radius), matrix
    return tomo.Parallel2dGeometry(views, cells), matrix


class AstraCpuBackend(Backend):
    """ODL's ``astra_cpu``, for every detector and precision."""

    def __init__(self, geometry: tomo.Geometry, vol_space: Space, proj_space: Space) -> None:
        super().__init__(geometry, vol_space, proj_space)
        sides = vol_space.cell_sides
        if not np.allclose(sides, sides[0], rtol=1e-6, atol=0):
            raise ValueError(f"ASTRA needs square pixels, got {sides}: use backend='native'")
        corner = vol_space.grid.min_pt - sides / 2
        extent = sides[0] * np.array(vol_space.shape)
        space = odl.uniform_discr(corner, corner + extent, vol_space.shape, "float32")
        virtual, self._matrix = _plain_detector(geometry)
        self._inner = tomo.RayTransform(space, virtual, impl="astra_cpu")
        self._undo_adjoint_weights = weights_of(space) / self._inner.range.weighting.const

    @staticmethod
    def _run(operator: odl.Operator, values: Array) -> Element:
        with LOCK, warnings.catch_warnings():  # the filters belong to the whole process too
            warnings.filterwarnings("ignore", "The 'astra_cpu' backend may be too slow")
            return operator(element_of(operator.domain, values)).data

    def project(self, image: Array) -> NDArray:
        """Project onto the virtual detector, and average over our cells."""
        sinogram = self._run(self._inner, image)
        return sinogram if self._matrix is None else sinogram @ self._matrix.T

    def back_project(self, sinogram: Array) -> NDArray:
        """Spread over the virtual detector with the exact transpose, and back project."""
        views = to_numpy(sinogram) if self._matrix is None else to_numpy(sinogram) @ self._matrix
        return self._run(self._inner.adjoint, views) * self._undo_adjoint_weights
