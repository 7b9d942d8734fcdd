"""Filtered back projection for flat, arc and parallel detectors, and FDK for a cone beam."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.coverage import line_weights
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.ct.methods.bounds import bounded
from odl_caol.ct.methods.path_fbp import orbit_of, path_back_projection
from odl_caol.ct.methods.ramp import row_filter
from odl_caol.ct.methods.windows import paper_cutoff
from odl_caol.ct.projectors import fourier
from odl_caol.kernels.arrays import Array, empty_on, like, to_numpy
from odl_caol.kernels.astra_calls import AstraCalls, Scanner
from odl_caol.kernels.backprojection import smear_columns, smear_views
from odl_caol.kernels.fourier import FourierViews
from odl_caol.kernels.runtime import split_range, thread_map

RAYS_AT_ONCE = 1 << 24  # that a device filters


def _smeared_on_cpu(
    views: NDArray, places: NDArray, step: float, scan: Slab, grid: Grid, sums: NDArray | None
) -> NDArray:
    geometry, z_grid, cone = scan.geometry, grid.z_grid, None
    y, x = ((np.arange(size) - (size - 1) / 2) * grid.pixel_size for size in grid.shape)
    sampling = float(places[0]), step, geometry.angles, 1 / geometry.source_to_center
    if geometry.detector == "parallel":
        sampling = (*sampling[:3], 0.0)
    if isinstance(geometry, ConeGeometry):
        spacing = z_grid.thickness / scan.rows_per_slice
        middle = (geometry.rows - 1) / 2 + geometry.row_offset
        cone = np.array([middle, -z_grid.heights[0] / spacing, 0, scan.rows_per_slice])
    elif geometry.detector == "parallel" and fourier.suits(geometry, grid):
        samples = places[0] / grid.pixel_size, step / grid.pixel_size, len(places)
        one = FourierViews(geometry.angles, samples, grid.shape[::-1], False, math.inf)
        return np.array([grid.from_odl(one.back_project(row))[0] * samples[1] for row in views])
    elif grid.is_slice:
        return smear_views(views[0], *sampling, x, -y)[None]
    columns = smear_columns(np.moveaxis(views, 0, -1), *sampling, (x, -y, z_grid.count), cone, sums)
    return np.moveaxis(columns, -1, 0)


def _smeared_on_gpu(views: Array, places: NDArray, step: float, scan: Slab, grid: Grid) -> Array:
    """ASTRA's back projector has FDK's weight, the squared magnification, over a cell's area."""
    geometry, z_grid, rows = scan.geometry, grid.z_grid, None
    vectors = geometry.vectors().reshape(-1, 4, 3)
    across = vectors[:, 2] / geometry.detector_pitch
    vectors[:, 1], vectors[:, 2] = (places[0] + places[-1]) / 2 * across, step * across
    if isinstance(geometry, ConeGeometry):
        # Voxels beyond the cone take its outermost row, as they do on the CPU.
        spare = math.ceil(geometry.rows / 2)
        wanted = np.arange(-spare, geometry.rows + spare).clip(0, geometry.rows - 1)
        views, rows = views[wanted.tolist()], len(wanted)
        zoom = geometry.source_to_center / geometry.source_to_detector
        vectors[:, 1, 2], vectors[:, 3] = zoom * geometry.heights.mean(), zoom * vectors[:, 3]
        vectors[:, :2, 2] -= z_grid.centre
    vectors /= grid.pixel_size, grid.pixel_size, z_grid.thickness
    scanner = Scanner(vectors, geometry.detector != "parallel", len(places), rows)
    calls = AstraCalls(scanner, (*grid.shape[::-1], z_grid.count), squared=True)
    area = calls.scale * step / grid.pixel_size / scan.rows_per_slice
    return grid.from_odl(calls.back_project(views)) * area


def _unbounded(
    scan: Slab,
    grid: Grid,
    cutoff: float | NDArray | None,
    backend: str,
    device: str | None,
    window: str,
    sums: NDArray | None = None,
) -> Array:
    geometry, rays, model = scan.geometry, scan.stacked().sinogram, empty_on(device)
    cutoff = paper_cutoff(geometry.resolution, grid.pixel_size) if cutoff is None else cutoff
    cutoffs = np.broadcast_to(cutoff, len(rays))
    if isinstance(geometry, VectorGeometry):
        orbit = orbit_of(geometry)
        cutoff = cutoffs[abs(rays).sum(axis=(1, 2)).argmax()]
        picture = path_back_projection(scan, orbit, grid, float(cutoff), window)
        return like(picture, model)
    cosines, is_seen = np.ones((len(rays), 1)), np.ones(grid.z_grid.count, bool)
    if isinstance(geometry, ConeGeometry):
        distances = np.hypot(geometry.positions, geometry.source_to_detector)
        cosines = distances / np.hypot(distances, geometry.heights[:, None])
        low, high = geometry.reach(slice(None), geometry.field_radius)
        is_seen = (low <= grid.z_grid.heights) & (grid.z_grid.heights <= high)
        if scan.rows_per_slice > 1.5:  # a thick slice takes the mean of its rows
            sigma = 0.3 * scan.rows_per_slice
            rays = scipy.ndimage.gaussian_filter1d(rays, sigma, 0, mode="nearest")
    weights = like(line_weights(geometry) * np.cos(geometry.fan_angles), model)
    cosines, (filtered, places, step) = (
        like(cosines[:, None], model),
        row_filter(geometry, window, model),
    )
    views = array_namespace(model).empty(
        (*rays.shape[:2], len(places)), dtype=model.dtype, device=model.device
    )

    def fill(ends: tuple[int, int]) -> None:
        rows = slice(*ends)
        views[rows] = filtered(like(rays[rows], model) * (weights * cosines[rows]), cutoffs[rows])

    if device is None:
        thread_map(fill, split_range(len(rays), len(rays)))
    else:
        list(map(fill, split_range(len(rays), math.ceil(rays.size / RAYS_AT_ONCE))))
    if backend == "astra_cuda":
        picture = _smeared_on_gpu(views, places, step, scan, grid)
    else:
        picture = like(_smeared_on_cpu(to_numpy(views), places, step, scan, grid, sums), model)
    picture *= like(is_seen[:, None, None], model)
    return picture


def filtered_back_projection(
    scan: Slab,
    grid: Grid,
    cutoff: float | NDArray | None = None,
    backend: str = "native",
    device: str | None = None,
    window: str = "hann",
) -> Array:
    """Return the picture of a scan that is `Slab.in_order`, within its bounds.

    The window ends at ``cutoff`` times the detector's Nyquist frequency, by default as the paper's.
    Each row may have its own.
    """
    return bounded(_unbounded(scan, grid, cutoff, backend, device, window), scan, grid)


def add_back_projection(
    scan: Slab,
    sums: NDArray,
    cutoff: float | NDArray,
    backend: str,
    device: str | None,
    window: str,
) -> None:
    """Add a cone beam's picture, without its bounds, to a volume of `empty_columns`."""
    is_in_place = backend != "astra_cuda" and device is None and not scan.geometry.is_free
    picture = _unbounded(
        scan, scan.grid, cutoff, backend, device, window, sums if is_in_place else None
    )
    if not is_in_place:
        sums[..., : len(picture)] += np.moveaxis(to_numpy(picture), 0, -1)
