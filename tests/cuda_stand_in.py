"""ASTRA's CUDA kernels, for one slice and for a volume, as their mathematics on the CPU.

The projector follows one ray a cell, along the axis that the view's central ray is nearest to. The
back projector takes one sample of each view for a pixel, so it is no transpose. Both interpolate
with the 8-bit weights of a texture unit, and zero their output first.
"""

import math
import sys

import numba
import numpy as np
import scipy.ndimage
from odl.applications.tomo.operators.ray_trafo import RAY_TRAFO_IMPLS

from odl_caol.ct.projectors import choice


@numba.njit(cache=True)
def _texture(values, place):
    below = math.floor(place)
    share, total = round((place - below) * 256) / 256, 0.0
    if 0 <= below < len(values):
        total += (1 - share) * values[below]
    if 0 <= below + 1 < len(values):
        total += share * values[below + 1]
    return total


@numba.njit(cache=True)
def _cross(a, b):
    return a.real * b.imag - a.imag * b.real


@numba.njit(cache=True)
def _project(image, sources, firsts, steps, fan, views):
    for view in range(len(views)):
        source, first, step = sources[view], firsts[view], steps[view]
        central = first + step * (views.shape[1] - 1) / 2 - source if fan else source
        swap = abs(central.imag) > abs(central.real)
        rows = np.ascontiguousarray(image.T if swap else image)
        for cell in range(views.shape[1]):
            point = first + cell * step
            ray = point - source if fan else source
            if swap:
                point, ray = 1j * point.conjugate(), 1j * ray.conjugate()
            slope, total = ray.imag / ray.real, 0.0
            for row in range(len(rows)):
                total += _texture(rows[row], point.imag + (row - point.real) * slope)
            views[view, cell] = total * math.hypot(1, slope)


@numba.njit(cache=True)
def _back_project(image, sources, firsts, steps, fan, views):
    for view in range(len(views)):
        source, first, step = sources[view], firsts[view], steps[view]
        depth, width = _cross(first - source, step), abs(step)
        for i in range(image.shape[0]):
            for j in range(image.shape[1]):
                ray = complex(i, j) - source if fan else source
                magnification = depth / _cross(ray, step) if fan else 1.0
                cell = _cross(ray, complex(i, j) - first) / _cross(ray, step)
                image[i, j] += magnification / width * _texture(views[view], cell)


@numba.njit(cache=True)
def _bilinear(plane, first, second):
    below = math.floor(first)
    share, total = round((first - below) * 256) / 256, 0.0
    if 0 <= below < len(plane):
        total += (1 - share) * _texture(plane[below], second)
    if 0 <= below + 1 < len(plane):
        total += share * _texture(plane[below + 1], second)
    return total


@numba.njit(cache=True)
def _project_volume(volume, vectors, cone, views):
    """Here and below, vectors count voxels along the array's own axes, from its first voxel."""
    for view in range(len(vectors)):
        source, first, u, v = vectors[view]
        middle = first + (views.shape[2] - 1) / 2 * u + (len(views) - 1) / 2 * v
        a = np.abs(middle - source if cone else source).argmax()
        b, c = (1, 2) if a == 0 else (0, 2) if a == 1 else (0, 1)
        planes = volume.transpose((a, b, c))
        for row, cell in np.ndindex(len(views), views.shape[2]):
            point = first + cell * u + row * v
            ray, total = point - source if cone else source, 0.0
            for i in range(len(planes)):
                way = (i - point[a]) / ray[a]
                total += _bilinear(planes[i], point[b] + way * ray[b], point[c] + way * ray[c])
            views[row, view, cell] = total * np.sqrt((ray**2).sum()) / abs(ray[a])


def _back_project_volume(volume, vectors, cone, views):
    voxels = np.indices(volume.shape).reshape(3, -1).T
    for view, (source, first, u, v) in enumerate(vectors):
        normal = np.cross(u, v)
        rays = voxels - source if cone else source
        ways = (first - voxels) @ normal / (rays @ normal)
        cells, rows = np.linalg.pinv([u, v]).T @ (voxels + ways[:, None] * rays - first).T
        places = np.round(256 * np.array([rows, cells])) / 256
        values = scipy.ndimage.map_coordinates(
            views[:, view], places, order=1, mode="grid-constant"
        )
        volume += (values * (1 + cone * ways) ** 2 / np.linalg.norm(normal)).reshape(volume.shape)


def _volume_scanner(config):
    scan, grid = config["ProjectionGeometry"], config["VolumeGeometry"]
    shape = [grid[f"Grid{name}Count"] for name in ("Slice", "Row", "Col")]
    assert grid["option"]["WindowMaxX"] == shape[2] / 2 == -grid["option"]["WindowMinX"]
    vectors, cone = scan["Vectors"].reshape(-1, 4, 3)[..., ::-1].copy(), scan["type"] == "cone_vec"
    vectors[:, 1] -= vectors[:, 2] * (scan["DetectorColCount"] - 1) / 2
    vectors[:, 1] -= vectors[:, 3] * (scan["DetectorRowCount"] - 1) / 2
    vectors[:, 1 - cone : 2] += (np.array(shape) - 1) / 2
    return vectors, cone


def forget_gpu():
    choice._gpu_answers.cache_clear()
    choice._crash_of_gpu_call.cache_clear()


def install(patch):
    """Put the stand-in behind ODL's real CUDA back end, which ASTRA's own checks still see."""
    import astra.experimental

    scanners, astras_create = {}, astra.projector3d.create

    def create(config):
        key, scan = astras_create(config), config["ProjectionGeometry"]
        if config["VolumeGeometry"]["GridSliceCount"] > 1:
            scanners[key] = _volume_scanner(config), None
            return key
        window = config["VolumeGeometry"]["option"]
        width = window["WindowMaxX"] - window["WindowMinX"]
        pixel = width / config["VolumeGeometry"]["GridColCount"]
        origin = complex(window["WindowMinY"], window["WindowMinX"]) + pixel * (0.5 + 0.5j)
        source, middle, step = (scan["Vectors"][:, i : i + 2] @ [1j, 1] for i in (0, 3, 6))
        first = middle - step * (scan["DetectorColCount"] - 1) / 2
        fan = scan["type"] == "cone_vec"
        rays = (source - fan * origin) / pixel, (first - origin) / pixel, step / pixel, fan
        scanners[key] = rays, pixel
        return key

    def kernel(function, in_volume, output):
        def call(key, *arrays):
            if scanners[key][1] is None:
                arrays[output][...] = 0
                return in_volume(arrays[0], *scanners[key][0], arrays[1])
            image, views = arrays = [np.asarray(array)[0] for array in arrays]
            arrays[output][...] = 0
            function(image, *scanners[key][0], views)
            arrays[output] *= scanners[key][1]

        return call

    patch.setattr(astra.projector3d, "create", create)
    patch.setattr(astra.experimental, "direct_FP3D", kernel(_project, _project_volume, 1))
    patch.setattr(astra.experimental, "direct_BP3D", kernel(_back_project, _back_project_volume, 0))
    module = sys.modules["odl.applications.tomo.backends.astra_cuda"]
    patch.setitem(RAY_TRAFO_IMPLS, "astra_cuda", module.AstraCudaImpl)
    forget_gpu()
