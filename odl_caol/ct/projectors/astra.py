"""The ASTRA back ends. CPU and CUDA share all of this file, and differ in ODL's ``impl`` name.

The CUDA back end has not run on a GPU.
"""

import math
import threading
import warnings
import weakref
from collections.abc import Callable

import numpy as np
import odl
from array_api_compat import array_namespace
from odl.applications import tomo

from odl_caol._spaces import Element, Space, element_of, weights_of
from odl_caol.ct.projectors.backend import Backend
from odl_caol.ct.projectors.footprint import Footprint
from odl_caol.ct.projectors.native import ray_tracer
from odl_caol.ct.projectors.virtual import fine_detector, plain_detector
from odl_caol.kernels.arrays import Array, like, to_numpy

# ASTRA's tables of objects, and the warning filters, belong to the whole process.
LOCK = threading.Lock()
UNWRITTEN = (
    "{} left its output unwritten; the GPU may be out of memory or its driver too old. Run "
    "'odl-caol doctor', or use the backend 'native'."
)


class AstraBackend(Backend):
    """ODL's ASTRA back end ``impl``, for every detector and precision, with failures noticed."""

    def __init__(
        self, geometry: tomo.Geometry, vol_space: Space, proj_space: Space, impl: str
    ) -> None:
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
        cuda = impl == "astra_cuda"
        virtual, self._matrix = fine_detector(space, geometry) if cuda else plain_detector(geometry)
        self._virtual = virtual
        self._footprint = Footprint(space, virtual) if cuda else None
        inner = tomo.RayTransform(space, virtual, impl=impl)
        self._images, self._sinograms = inner.domain, inner.range
        self._undo_adjoint_weights = weights_of(space) / inner.range.weighting.const
        self._model = space.zero().data[:0]
        if on_device and self._matrix is not None:
            self._matrix = like(self._matrix.toarray(), self._model)
        with LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The 'astra_cpu' backend may be too slow")
            self._astra = inner.get_impl()
        if getattr(self._astra, "projector_id", None) is not None:
            import astra

            # ODL never frees its CUDA projector, and a stack makes many.
            weakref.finalize(self, astra.projector3d.delete, self._astra.projector_id)

    def _run(self, call: Callable[..., Element], source: Element, target_space: Space) -> Array:
        # ASTRA's direct GPU calls can fail without raising. They leave a NumPy array as it was.
        target = target_space.element()
        target.data[...] = math.nan
        with LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You requested an out-of-place transform")
            call(source, target)
        xp = array_namespace(target.data)
        unwritten = bool(xp.any(xp.isnan(target.data))) and bool(xp.all(xp.isfinite(source.data)))
        if unwritten or (self.impl == "astra_cuda" and self._is_wrongly_zero(source, target)):
            raise RuntimeError(UNWRITTEN.format(self.impl))
        return target.data

    def _is_wrongly_zero(self, source: Element, target: Element) -> bool:
        """Return whether the output is the zeros that a failed call leaves in a GPU tensor."""
        if bool(target.data.any()) or not bool(source.data.any()):
            return False
        values, tracer = to_numpy(source.data), ray_tracer(self._images, self._virtual, 1)
        # A ray that grazes the grid may meet a pixel in one model and not in the other.
        forward = source in self._images
        expected = tracer.project(values) if forward else tracer.back_project(values)[1:-1, 1:-1]
        return abs(expected).max(initial=0) > 0.1 * abs(values).max() * self._images.cell_sides[0]

    def project(self, image: Array) -> Array:
        """Project onto the virtual detector, and average over our cells."""
        source = element_of(self._images, image)
        sinogram = self._run(self._astra.call_forward, source, self._sinograms)
        return sinogram if self._matrix is None else sinogram @ self._matrix.T

    def _sample(self, views: Array) -> Array:
        source = element_of(self._sinograms, views)
        return self._run(self._astra.call_backward, source, self._images)

    def back_project(self, sinogram: Array) -> Array:
        """Spread over the virtual detector with the exact transpose, and back project."""
        views = like(sinogram, self._model)
        views = views if self._matrix is None else views @ self._matrix
        if self._footprint is None:
            image = self._sample(views)
        else:
            image = self._footprint.back_project(views, self._sample)
        return image * self._undo_adjoint_weights
