"""Simulated scans, on a finer grid and with another pixel model than reconstruction uses."""

import math
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol._checks import finite, positive, whole
from odl_caol._memory import fits_in_memory
from odl_caol.ct.geometry.grids import image_space, to_xy
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.preprocess.mistakes import LARGEST_LINE_INTEGRAL
from odl_caol.ct.preprocess.noise import noisy_counts
from odl_caol.ct.preprocess.scan import Scan
from odl_caol.ct.projectors.native import ray_tracer
from odl_caol.operators.pooling import pool

RAYS_PER_CELL = 4
VIEWS_AT_ONCE = 128


def _refined(image: NDArray) -> NDArray:
    """Return a smooth image on a grid twice as fine, whose 2 x 2 means are the image."""
    fine = scipy.ndimage.zoom(image, 2, order=3, mode="nearest", grid_mode=True).clip(min=0)
    return fine + np.kron(image - pool(fine, 2), np.ones((2, 2)))


def reconstruction_grid(
    shape: tuple[int, ...], pixel_size: float, geometry: ScanGeometry, size: int | None = None
) -> tuple[tuple[int, ...], float]:
    """Return the shape and pixel size to reconstruct a simulated image on.

    That is ``size`` columns, or else the image's own grid, binned if the detector is coarser.
    """
    if size is not None:
        factor = shape[1] / whole("size", size)
    else:
        wanted = math.ceil(geometry.resolution / pixel_size - 0.1)
        factor = max(f for f in range(1, max(wanted, 1) + 1) if math.gcd(f, *shape) == f)
    return tuple(max(1, round(length / factor)) for length in shape), pixel_size * factor


def line_integrals(
    image: Any, pixel_size: float, geometry: ScanGeometry, refine: bool = False
) -> NDArray:
    """Return the noise-free sinogram of a picture in 1/mm.

    Each cell is the mean of four rays through exactly square pixels, which ``refine`` first
    halves by smooth interpolation.
    """
    image = finite("the image", image, real=True).astype(np.float64)
    if image.ndim != 2 or image.size == 0:
        raise ValueError(f"the image must be 2-D, got the shape {image.shape}")
    fits_in_memory("the simulation", 200 * image.size + 64 * geometry.views * geometry.cells)
    if refine:
        image, pixel_size = _refined(image), pixel_size / 2
    space, pixels = image_space(image.shape, pixel_size, "float64"), to_xy(image)
    rays = max(RAYS_PER_CELL, math.ceil(2 * geometry.resolution / pixel_size))
    angles, views = np.unique(geometry.angles, return_inverse=True)
    parts = [
        ray_tracer(space, geometry.unreversed().with_angles(chunk).to_odl(), rays).project(
            pixels, square_pixels=True
        )
        for chunk in np.array_split(angles, math.ceil(len(angles) / VIEWS_AT_ONCE))
    ]
    sinogram = np.concatenate(parts).reshape(-1, geometry.cells)[views]
    return sinogram[:, ::-1] if geometry.detector_reversed else sinogram


def simulate_counts(
    image: Any,
    pixel_size: float,
    geometry: ScanGeometry,
    photons: float = 1e5,
    electronic_noise: float = 5.0,
    seed: int | None = 0,
    size: int | None = None,
) -> NDArray:
    """Return the detector counts that `simulate_scan` makes its scan of."""
    positive("photons", photons)
    if np.ndim(image) != 2:
        raise ValueError(f"the image must be 2-D, got the shape {np.shape(image)}")
    _, coarse = reconstruction_grid(
        np.shape(image), positive("pixel_size", pixel_size), geometry, size
    )
    sinogram = line_integrals(image, pixel_size, geometry, refine=coarse < 1.99 * pixel_size)
    if np.abs(sinogram).max() > 2 * LARGEST_LINE_INTEGRAL:
        raise ValueError(
            f"line integrals reach {np.abs(sinogram).max():.3g}, so no photon gets through. "
            "The image must be attenuation in 1/mm (water is 0.02), and pixel_size in mm."
        )
    return noisy_counts(sinogram, photons, electronic_noise, seed)


def simulate_scan(
    image: Any,
    pixel_size: float,
    geometry: ScanGeometry,
    photons: float = 1e5,
    electronic_noise: float = 5.0,
    seed: int | None = 0,
    size: int | None = None,
) -> Scan:
    """Return a noisy scan of a picture in 1/mm with pixels of ``pixel_size`` mm.

    The scan asks for an image of ``size`` columns; by default on the picture's own grid, binned if
    that is finer than the detector. The data always comes from a grid at least twice as fine.
    """
    counts = simulate_counts(image, pixel_size, geometry, photons, electronic_noise, seed, size)
    shape, coarse = reconstruction_grid(np.shape(image), pixel_size, geometry, size)
    return Scan.from_counts(
        counts,
        geometry,
        photons=photons,
        electronic_noise=electronic_noise,
        image_shape=shape,
        pixel_size=coarse,
    )
