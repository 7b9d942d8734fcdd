"""The projectors of one scan on one grid, which all map images to ``(rows, views, cells)``."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import odl
from array_api_compat import array_namespace

from odl_caol.ct.geometry.grids import ONE_SLICE, Grid
from odl_caol.ct.geometry.protocol import Geometry
from odl_caol.ct.projectors import fourier
from odl_caol.ct.projectors.astra_cuda import FINENESS, CudaProjector
from odl_caol.ct.projectors.backend import rows_first, rows_last
from odl_caol.ct.projectors.native import ray_tracer
from odl_caol.ct.projectors.transform import RayTransform
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.kernels.columns import StackTracer
from odl_caol.kernels.runtime import split_range
from odl_caol.spaces.elements import ArrayOperator, library_of

Pair = tuple[Callable[[Array], Array], Callable[[Array], Array]]  # a matrix and its transpose
SURVEY_SIZE = 112
MOST_FINE_RAYS = 1 << 26  # that a GPU holds at once


class Projectors:
    """Builds each when it is first asked for, with the kernel that suits the scan."""

    def __init__(
        self,
        geometry: Geometry,
        rows: int,
        grid: Grid,
        backend: str = "native",
        device: str | None = None,
        may_use_fourier: bool = False,
    ) -> None:
        self.geometry, self.rows, self.grid = geometry, rows, grid
        self.backend, self.device, self.space = backend, device, grid.space(device)
        self.is_fourier = may_use_fourier and backend == "native" and fourier.pays(geometry, grid)
        self._built: dict[tuple[int, int], ArrayOperator] = {}

    def of_views(self, first: int, step: int) -> ArrayOperator:
        """Return the projector onto the views ``first::step``. Its range is not weighted."""
        if (first, step) not in self._built:
            geometry = self.geometry.take(slice(first, None, step))
            shape = self.rows, geometry.views, geometry.cells
            rays = odl.rn(shape, dtype="float32", **library_of(self.device))
            pair = (
                self._on_gpu(geometry) if self.backend == "astra_cuda" else self._on_cpu(geometry)
            )
            self._built[first, step] = ArrayOperator(self.space, rays, *pair)
        return self._built[first, step]

    def _on_gpu(self, geometry: Geometry) -> Pair:
        cells = max(geometry.cells, max(FINENESS.values()) * max(self.grid.shape))
        count = math.ceil(self.rows * geometry.views * cells / MOST_FINE_RAYS)
        cuts = [slice(*one) for one in split_range(geometry.views, count)]
        first, *others = parts = [
            CudaProjector(geometry.take(cut).to_odl(), self.space) for cut in cuts
        ]
        if not others:
            return first.project, first.back_project
        return (
            lambda x: array_namespace(x).concat([one.project(x) for one in parts], axis=1),
            lambda y: sum(
                one.back_project(y[:, cut]) for one, cut in zip(parts, cuts, strict=True)
            ),
        )

    def _by_fourier(self, geometry: Geometry) -> Pair:
        """Slices share the projector. ODL counts them from the bottom."""
        one, shape = fourier.FourierProjector(geometry, self.grid), self.space.shape
        return (
            lambda x: np.array(
                [one.project(part) for part in rows_first(np.atleast_3d(to_numpy(x)))]
            ),
            lambda y: np.dstack([one.back_project(row) for row in to_numpy(y)[::-1]]).reshape(
                shape
            ),
        )

    def _on_cpu(self, geometry: Geometry) -> Pair:
        if self.is_fourier and fourier.suits(geometry, self.grid):
            return self._by_fourier(geometry)
        scanner, space, shape = geometry.to_odl(), self.space, (geometry.views, geometry.cells, -1)
        forward: Callable[..., Array]
        backward: Callable[..., Array]
        if scanner.ndim == space.ndim:
            backend = "native" if space.ndim == 3 else self.backend
            one = RayTransform(space, scanner, backend).get_impl()
            forward = one.project

            def backward(rays: Array) -> Array:
                return one.back_project(rays.reshape(one.proj_space.shape))

        elif self.backend == "native":
            tracer = StackTracer(ray_tracer(space, scanner))
            forward, backward = tracer.project, tracer.back_project
        else:
            plane = replace(self.grid, z_grid=ONE_SLICE).space()
            one = RayTransform(plane, scanner, self.backend).get_impl()
            forward, backward = (
                lambda values, function=function: np.dstack(
                    [*map(function, np.moveaxis(values, 2, 0))]
                )
                for function in (one.project, one.back_project)
            )
        return (
            lambda x: rows_first(forward(to_numpy(x)).reshape(shape)),
            lambda y: backward(np.ascontiguousarray(rows_last(to_numpy(y)))),
        )

    @cached_property
    def survey(self) -> "Projectors":
        """Those of a small grid, with cells about two thirds as wide as its pixels."""
        geometry = self.geometry
        grid = self.grid.refined(min(1.0, SURVEY_SIZE / max(self.grid.shape)))
        cells = math.ceil(geometry.cells * geometry.resolution / (grid.pixel_size / 1.5))
        cells = min(geometry.cells, max(2, cells))
        factor = geometry.cells / cells
        pitch, offset = geometry.detector_pitch * factor, geometry.detector_offset / factor
        wider = replace(geometry, cells=cells, detector_pitch=pitch, detector_offset=offset)  # type: ignore[type-var]
        return Projectors(wider, self.rows, grid, self.backend, self.device)
