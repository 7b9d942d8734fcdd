"""The ASTRA back ends. CPU and CUDA share all of this file, and differ in ODL's ``impl`` name.

The CUDA back end has not run on a GPU.
"""

import math
import threading
import warnings
import weakref
from typing import Any

import numpy as np
import odl
from array_api_compat import array_namespace
from odl.applications import tomo

from odl_caol._spaces import Element, Space, element_of, weights_of
from odl_caol.ct.projectors.backend import Backend
from odl_caol.ct.projectors.native import rays_of, signed_distances
from odl_caol.kernels.arrays import Array, is_tensor, like, to_numpy
from odl_caol.operators.resampling import overlap_matrix

VIRTUAL_CELLS_PER_CELL = 2
# ASTRA's tables of objects, and the warning filters, belong to the whole process.
_LOCK = threading.Lock()


def _virtual_detector(geometry: Any) -> tuple[Any, Any]:
    """Return a geometry that ODL hands to ASTRA correctly, and the matrix from it to ours.

    ODL refuses arcs. On the CPU it also drops a parallel detector's offset and direction.
    """
    fan = isinstance(geometry, tomo.FanBeamGeometry)
    uniform = geometry.det_partition.is_uniform
    if fan and uniform and geometry.det_curvature_radius is None:
        return geometry, None
    edges = geometry.det_partition.cell_boundary_vecs[0]
    points, directions = rays_of(geometry, geometry.angles, edges)
    if fan:
        sources = geometry.src_position(geometry.angles).reshape(-1, 1, 2)
        radius = float(np.linalg.norm(sources[0]))
        axes = -sources / radius
        # Where each ray crosses a flat detector as far behind the centre as the source is before.
        places = 2 * radius * signed_distances(directions, axes) / (directions * axes).sum(axis=-1)
    else:
        axes, places = directions[:, :1], signed_distances(points, directions)
    angles = np.arctan2(-axes[:, 0, 0], axes[:, 0, 1])
    turn = np.exp(1j * (angles - geometry.angles))
    steady = np.allclose(turn, turn[0]) and np.allclose(np.linalg.norm(axes, axis=-1), 1)
    if not steady or np.abs(places - places[0]).max() > 1e-6 * np.ptp(places):
        raise ValueError(
            "ASTRA takes an arc or parallel detector only if it turns rigidly about the origin, "
            "without a translation or shifts: use backend='native'"
        )
    places, start = places[0], float(np.angle(turn[0]))
    reverse = bool(places[0] > places[-1])
    places = places[::-1] if reverse else places
    views = geometry.motion_partition
    views = odl.nonuniform_partition(
        geometry.angles + start, min_pt=views.min_pt + start, max_pt=views.max_pt + start
    )
    if not fan and uniform and not reverse and abs(places[0] + places[-1]) < 1e-9 * places[-1]:
        cells = odl.uniform_partition(places[0], places[-1], len(places) - 1)
        return tomo.Parallel2dGeometry(views, cells), None
    half = np.abs(places).max()
    count = math.ceil(2 * half * VIRTUAL_CELLS_PER_CELL / np.diff(places).min())
    cells = odl.uniform_partition(-half, half, count)
    matrix = overlap_matrix(places, cells.cell_boundary_vecs[0]).astype(np.float32)
    virtual = (
        tomo.FanBeamGeometry(views, cells, radius, radius)
        if fan
        else tomo.Parallel2dGeometry(views, cells)
    )
    return virtual, matrix[::-1] if reverse else matrix


class AstraBackend(Backend):
    """ODL's ASTRA back end ``impl``, for every detector and precision, with failures noticed."""

    def __init__(self, geometry: Any, vol_space: Space, proj_space: Space, impl: str) -> None:
        super().__init__(geometry, vol_space, proj_space)
        sides = vol_space.cell_sides
        if not np.allclose(sides, sides[0], rtol=1e-6, atol=0):
            raise ValueError(f"ASTRA needs square pixels, got {sides}: use backend='native'")
        self.impl = impl
        # Only CUDA can work on a tensor in place; the CPU gets NumPy arrays.
        on_device = impl == "astra_cuda" and vol_space.impl == "pytorch"
        library = {"impl": "pytorch", "device": vol_space.device} if on_device else {}
        corner = vol_space.grid.min_pt - sides / 2
        extent = sides[0] * np.array(vol_space.shape)
        space = odl.uniform_discr(corner, corner + extent, vol_space.shape, "float32", **library)
        virtual, self._matrix = _virtual_detector(geometry)
        inner = tomo.RayTransform(space, virtual, impl=impl)
        self._images, self._sinograms = inner.domain, inner.range
        self._undo_adjoint_weights = weights_of(space) / inner.range.weighting.const
        if on_device and self._matrix is not None:
            self._matrix = like(self._matrix.toarray(), space.zero().data)
        with _LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The 'astra_cpu' backend may be too slow")
            self._astra = inner.get_impl()
        if getattr(self._astra, "projector_id", None) is not None:
            import astra

            # ODL never frees its CUDA projector, and a stack makes many.
            weakref.finalize(self, astra.projector3d.delete, self._astra.projector_id)

    def _run(self, call: Any, source: Element, target_space: Space) -> Array:
        # ASTRA's direct GPU calls can fail without raising. They then leave the output as it was.
        target = target_space.element()
        target.data[...] = math.nan
        with _LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You requested an out-of-place transform")
            call(source, target)
        xp = array_namespace(target.data)
        if bool(xp.any(xp.isnan(target.data))) and bool(xp.all(xp.isfinite(source.data))):
            raise RuntimeError(
                f"{self.impl} left its output unwritten; the GPU may be out of memory or its "
                "driver too old. Run 'odl-caol doctor', or use the backend 'native'."
            )
        return target.data

    def project(self, image: Array) -> Array:
        """Project onto the virtual detector, and average over our cells."""
        image = element_of(self._images, image)
        sinogram = self._run(self._astra.call_forward, image, self._sinograms)
        return sinogram if self._matrix is None else sinogram @ self._matrix.T

    def back_project(self, sinogram: Array) -> Array:
        """Spread over the virtual detector with the exact transpose, and back project."""
        if self._matrix is not None:
            on_device = is_tensor(self._matrix)
            sinogram = like(sinogram, self._matrix) if on_device else to_numpy(sinogram)
            sinogram = sinogram @ self._matrix
        sinogram = element_of(self._sinograms, sinogram)
        image = self._run(self._astra.call_backward, sinogram, self._images)
        return image * self._undo_adjoint_weights
