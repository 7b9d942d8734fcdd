"""ASTRA's CUDA kernels as their mathematics on the CPU, for arrays and for PyTorch's CPU tensors.

The projector follows one ray a cell, along the axis that the view's central ray is nearest to. The
back projector takes one sample of each view for a voxel, so it is no transpose. Both interpolate
with the 8-bit weights of a texture unit, and refuse what ASTRA or CUDA would. The host's arrays
also meet the faults of ASTRA's ``CompositeGeometryManager``.
"""

import itertools
import math
import sys
from types import SimpleNamespace

import numba
import numpy as np
from odl.applications.tomo.operators.ray_trafo import RAY_TRAFO_IMPLS

from odl_caol.ct.run import placement, trust

TEXTURE_SIDE = 16384
gpu = SimpleNamespace(free_bytes=8e9, stated_bytes=0)


class Aborted(BaseException):
    """ASTRA would have ended the process."""


@numba.njit(cache=True)
def _textures(planes):
    """Return the planes within the zeros that a texture has around it."""
    padded = np.zeros((len(planes), planes.shape[1] + 2, planes.shape[2] + 2), np.float32)
    padded[:, 1:-1, 1:-1] = planes
    return padded


@numba.njit(cache=True, fastmath=True, _nrt=False, forceinline=True)
def _sample(textures, plane, first, second):
    high, wide = int((first + 1) * 256 + 0.5), int((second + 1) * 256 + 0.5)
    i, j, up, right = high >> 8, wide >> 8, high & 255, wide & 255
    if min(high, wide) <= 0 or i >= textures.shape[1] - 1 or j >= textures.shape[2] - 1:
        return 0.0
    low = (256 - right) * textures[plane, i, j] + right * textures[plane, i, j + 1]
    upper = (256 - right) * textures[plane, i + 1, j] + right * textures[plane, i + 1, j + 1]
    return ((256 - up) * low + up * upper) / 65536


@numba.njit(cache=True, fastmath=True, nogil=True, error_model="numpy")
def _project(volume, views, vectors, cone, _):
    """Here and below, vectors count voxels along the array's own axes, from its first voxel."""
    orders = (0, 1, 2), (1, 0, 2), (2, 0, 1)
    textures = [_textures(volume.transpose(order)) for order in orders]
    for view in range(len(vectors)):
        source, first, u, v = vectors[view]
        middle = first + (views.shape[2] - 1) / 2 * u + (len(views) - 1) / 2 * v
        a, b, c = orders[np.abs(middle - source if cone else source).argmax()]
        planes, point, ray = textures[a], np.empty(3), source.copy()
        for row, cell in np.ndindex(len(views), views.shape[2]):
            for axis in range(3):
                point[axis] = first[axis] + cell * u[axis] + row * v[axis]
                if cone:
                    ray[axis] = point[axis] - source[axis]
            rise, drift, total = ray[b] / ray[a], ray[c] / ray[a], 0.0
            high, wide = point[b] - point[a] * rise, point[c] - point[a] * drift
            for i in range(len(planes)):
                total += _sample(planes, i, high + i * rise, wide + i * drift)
            views[row, view, cell] = total * math.sqrt(1 + rise**2 + drift**2)


@numba.njit(cache=True, fastmath=True, nogil=True, error_model="numpy")
def _back_project(volume, views, vectors, cone, squared):
    planes = _textures(views.transpose((1, 0, 2)))
    volume[...] = 0
    for view in range(len(vectors)):
        source, first, u, v = vectors[view]
        # A voxel lies at source + t (way + cell u + row v), or at first + t ray + cell u + row v.
        (x0, y0, z0), way = (source, first - source) if cone else (first, source)
        (dx, dy, dz), (cx, cy, cz), (rx, ry, rz) = (
            np.cross(u, v),
            np.cross(v, way),
            np.cross(way, u),
        )
        area = math.sqrt(dx**2 + dy**2 + dz**2) if squared else math.hypot(u[1], u[2])
        size = way[0] * dx + way[1] * dy + way[2] * dz
        for i, j in np.ndindex(volume.shape[:2]):
            for k in range(volume.shape[2]):
                x, y, z = i - x0, j - y0, k - z0
                inverse = 1 / (dx * x + dy * y + dz * z if cone else size)
                row, cell = (
                    (rx * x + ry * y + rz * z) * inverse,
                    (cx * x + cy * y + cz * z) * inverse,
                )
                zoom = size * inverse
                weight = (zoom * zoom if squared else zoom) / area
                volume[i, j, k] += weight * _sample(planes, view, row, cell)


def _scanner(config):
    scan, grid = config["ProjectionGeometry"], config["VolumeGeometry"]
    shape = tuple(grid[f"Grid{name}Count"] for name in ("Slice", "Row", "Col"))
    assert grid["option"]["WindowMaxX"] == shape[2] / 2 == -grid["option"]["WindowMinX"]
    vectors, cone = scan["Vectors"].reshape(-1, 4, 3)[..., ::-1].copy(), scan["type"] == "cone_vec"
    rays = scan["DetectorRowCount"], len(vectors), scan["DetectorColCount"]
    vectors[:, 1] -= vectors[:, 2] * (rays[2] - 1) / 2 + vectors[:, 3] * (rays[0] - 1) / 2
    vectors[:, 1 - cone : 2] += (np.array(shape) - 1) / 2
    squared = config.get("ProjectionKernel") != "2d_weighting"
    assert squared or shape[0] == 1
    return (shape, rays), (vectors, cone, squared)


def _first_seeing_view(shapes, vectors, cone):
    """Return the first view whose panel overlaps the box around the volume's shadow."""
    voxels, (rows, _, cells) = shapes
    corners = np.array(list(itertools.product(*[(-1, size) for size in voxels])))
    for view, (source, first, u, v) in enumerate(vectors):
        frame = np.column_stack([u, v, first - source if cone else source])
        places = np.linalg.solve(frame, (corners - (source if cone else first)).T)
        places = places[:2] / (places[2] if cone else 1) + 0.5
        if (places.min(axis=1) < (cells, rows)).all() and (places.max(axis=1) > 0).all():
            return view
    return len(vectors)


def _on_the_host(kernel, volume, views, vectors, cone, squared):
    room = 0.9 * (gpu.stated_bytes or gpu.free_bytes)
    output = volume[0] if kernel is _back_project else views[:, 0]
    if room / 3 < output.nbytes:  # it cuts the job into parts of no slices
        raise Aborted
    if gpu.stated_bytes and volume.nbytes + views.nbytes > gpu.free_bytes:
        return
    if kernel is _back_project:
        vectors = vectors[_first_seeing_view((volume.shape, views.shape), vectors, cone) :]
    kernel(volume, views, vectors, cone, squared)


def _as_array(array):
    if isinstance(array, np.ndarray):
        return array
    return np.from_dlpack(sys.modules["pretend_cuda"].on_host(array) if array.is_cuda else array)


def forget_gpu():
    for value in (*vars(trust).values(), *vars(placement).values()):
        if hasattr(value, "cache_clear"):
            value.cache_clear()


def install(patch):
    """Put the stand-in behind ASTRA's direct calls. ASTRA itself still checks each projector."""
    import astra.experimental

    scanners, astras_create = {}, astra.projector3d.create

    def create(config):
        scanners[key := astras_create(config)] = _scanner(config)
        return key

    def direct(kernel):
        def call(key, *arrays):
            is_hosts = isinstance(arrays[0], np.ndarray)
            arrays = [_as_array(array) for array in arrays]
            for array, shape in zip(arrays, scanners[key][0], strict=True):
                assert (array.shape, array.dtype, array.flags.c_contiguous) == (shape, "f4", True)
                assert max(shape) <= TEXTURE_SIDE
            if is_hosts:
                _on_the_host(kernel, *arrays, *scanners[key][1])
            else:
                kernel(*arrays, *scanners[key][1])

        return call

    def set_gpu_index(_, memory=0):
        gpu.stated_bytes = memory

    patch.setattr(astra, "set_gpu_index", set_gpu_index)
    patch.setattr(astra.projector3d, "create", create)
    patch.setattr(astra.experimental, "direct_FP3D", direct(_project))
    patch.setattr(astra.experimental, "direct_BP3D", direct(_back_project))
    module = sys.modules["odl.applications.tomo.backends.astra_cuda"]
    patch.setitem(RAY_TRAFO_IMPLS, "astra_cuda", module.AstraCudaImpl)
    forget_gpu()
