"""ASTRA's CUDA kernels for ODL's 3-D geometries. This has not run on a GPU.

ASTRA gets unit voxels and a flat detector, so that none of its rescaling applies. Its back
projector (``cuda/3d/cone_bp.cu``, ``par3d_bp.cu``) takes one bilinear sample of each view for a
voxel, times the squared magnification over a cell's area. It becomes the projector's transpose,
nearly, once each ray is divided by its cosine and each view is smoothed by a voxel's footprint.
"""

import math
import weakref
from collections.abc import Callable

import numpy as np
import scipy.ndimage
import scipy.sparse
from numpy.typing import NDArray
from odl.applications import tomo

from odl_caol._spaces import Space
from odl_caol.ct.projectors.astra import LOCK, UNWRITTEN
from odl_caol.ct.projectors.backend import Backend
from odl_caol.ct.projectors.native import places_in_cells
from odl_caol.ct.projectors.native_volume import cell_widths, ray_ends
from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.operators.resampling import interpolation_matrix

MOST_CUTS = 4


def _triangle(width: float) -> NDArray:
    # The back projector's own interpolation adds the variance of a triangle of one cell.
    width = math.sqrt(max(width**2 - 1, 1))
    taps = (1 - np.abs(np.arange(-int(width), int(width) + 1)) / width).clip(0)
    return taps / taps.sum()


def _averaging(places: NDArray, shape: NDArray, counts: NDArray) -> scipy.sparse.csr_array:
    """Return the mean over each cell's ``places[u, v]``, interpolated on a grid of that shape."""
    first, second = (
        interpolation_matrix(places[..., axis].ravel(), shape[axis]) for axis in (0, 1)
    )
    columns = first.indices.reshape(-1, 2, 1) * shape[1] + second.indices.reshape(-1, 1, 2)
    shares = (
        first.data.reshape(-1, 2, 1) * second.data.reshape(-1, 1, 2) / np.float32(counts.prod())
    )
    u, v = np.indices(places.shape[:2]) // counts[:, None, None]
    cells = (u * (v.max() + 1) + v).repeat(4)
    return scipy.sparse.csr_array(
        (shares.ravel(), (cells, columns.ravel())), (cells.max() + 1, shape.prod())
    )


class AstraVolumeBackend(Backend):
    """ASTRA's ``cuda3d`` projector. Wide or curved cells are means over a finer flat detector."""

    def __init__(self, geometry: tomo.Geometry, vol_space: Space, proj_space: Space) -> None:
        import astra
        import astra.experimental

        super().__init__(geometry, vol_space, proj_space)
        self._astra, partition, sides = astra, geometry.det_partition, vol_space.cell_sides
        is_cone = isinstance(geometry, tomo.ConeBeamGeometry)
        is_plain = isinstance(geometry.detector, tomo.Flat2dDetector) and partition.is_uniform
        widths = cell_widths(vol_space, geometry)
        # Native slices have flat faces. Cut as thin as the rows, ASTRA's interpolated ones do too.
        self._axis, self._cuts = (
            int(np.abs(geometry.axis).argmax()),
            int(np.clip(round(1 / widths[1]), 1, MOST_CUTS)),
        )
        cuts = np.where(np.arange(3) == self._axis, self._cuts, 1)
        self._sides, self._voxels = sides / cuts, (vol_space.shape * cuts).tolist()
        sides, widths = self._sides, widths * [1, self._cuts]
        counts = np.maximum(np.ceil(widths - 0.2), 1 if is_plain else 2).astype(int)
        # The flat detector touches the real one at its middle.
        pitch, small = partition.extent / partition.shape / counts, 1e-4
        ends, starts = ray_ends(geometry, *(partition.mid_pt + [[0], [small]] * pitch).T)
        middle, source = ends[:, 0, 0], starts[:, 0, 0]
        axes = (np.stack([ends[:, 1, 0], ends[:, 0, 1]], axis=1) - middle[:, None]) / small
        self._shape, self._matrix = counts * partition.shape, None
        if not is_plain or counts.max() > 1:
            counts_within = counts * (1 if is_plain else 2)
            u, v = (places_in_cells(geometry, *one).ravel() for one in enumerate(counts_within))
            ends, starts = (one[0] for one in ray_ends(geometry, u, v, views=slice(1)))
            normal = np.cross(*axes[0])
            shares = (middle[0] - starts) @ normal / ((ends - starts) @ normal)
            places = (starts + shares[..., None] * (ends - starts) - middle[0]) @ np.linalg.pinv(
                axes[0]
            )
            self._shape = (
                self._shape
                if is_plain
                else 2 * np.ceil(np.abs(places).max(axis=(0, 1))).astype(int) + 1
            )
            self._matrix = _averaging(places + (self._shape - 1) / 2, self._shape, counts_within)
        origin = (vol_space.grid.min_pt + vol_space.grid.max_pt) / 2
        self._ways, self._axes, self._is_cone = (middle - source) / sides, axes / sides, is_cone
        vectors = [(source - origin) / sides if is_cone else self._ways, (middle - origin) / sides]
        vectors += [self._axes[:, 0], self._axes[:, 1]]
        self._footprint = [_triangle(0.9 / width) for width in widths / counts]
        # ASTRA's x is the last axis of an array, and its views lie between its rows and cells.
        kind = "cone_vec" if is_cone else "parallel3d_vec"
        scanner = astra.create_proj_geom(
            kind, *self._shape[::-1].tolist(), np.hstack([one[:, ::-1] for one in vectors])
        )
        volume = astra.create_vol_geom(*(self._voxels[axis] for axis in (1, 2, 0)))
        with LOCK:
            self._projector = astra.create_projector("cuda3d", scanner, volume)
        weakref.finalize(self, astra.projector3d.delete, self._projector)

    def _lengths_and_cosines(self, view: int) -> tuple[NDArray, NDArray]:
        """Return for a view's rays the length of a unit voxel, and the cosine to the detector."""
        places = np.moveaxis(np.indices(self._shape), 0, -1) - (self._shape - 1) / 2
        ways = self._ways[view] + self._is_cone * places @ self._axes[view]
        ways /= np.linalg.norm(ways, axis=-1, keepdims=True)
        normal = np.cross(*self._axes[view])
        return np.linalg.norm(ways * self._sides, axis=-1), np.abs(ways @ normal) / np.linalg.norm(
            normal
        )

    def _run(
        self, call: Callable[..., object], volume: NDArray, views: NDArray, out: NDArray
    ) -> None:
        # A direct call can fail without raising, and then leaves a NumPy array as it was.
        out[...] = math.nan
        with LOCK:
            call(self._projector, volume, views)
        if np.isnan(out).any() and np.isfinite(views if out is volume else volume).all():
            raise RuntimeError(UNWRITTEN.format("astra_cuda"))

    def project(self, image: Array) -> NDArray:
        """Project onto the flat detector, and average over our cells."""
        count = len(self._ways)
        views = np.empty((self._shape[1], count, self._shape[0]), np.float32)
        self._run(
            self._astra.experimental.direct_FP3D,
            np.ascontiguousarray(to_numpy(image).repeat(self._cuts, self._axis), "f4"),
            views,
            views,
        )
        result = np.empty(self.proj_space.shape, np.float32)
        for view in range(count):
            values = (views[:, view].T * self._lengths_and_cosines(view)[0]).ravel()
            result[view].flat = values if self._matrix is None else self._matrix @ values
        return result

    def back_project(self, sinogram: Array) -> NDArray:
        """Spread over the flat detector with the exact transpose, smooth, and back project."""
        views = np.empty((self._shape[1], len(self._ways), self._shape[0]), np.float32)
        for view, values in enumerate(to_numpy(sinogram)):
            values = values if self._matrix is None else values.ravel() @ self._matrix
            values = values.reshape(self._shape) * np.divide(*self._lengths_and_cosines(view))
            for axis, taps in enumerate(self._footprint):
                values = scipy.ndimage.correlate1d(values, taps, axis, mode="constant")
            views[:, view] = values.T
        volume = np.empty(self._voxels, np.float32)
        self._run(self._astra.experimental.direct_BP3D, volume, views, volume)
        return np.add.reduceat(
            volume, np.arange(0, volume.shape[self._axis], self._cuts), self._axis
        )
