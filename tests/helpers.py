"""Independent references and small problems."""

import os
from functools import cache

import numpy as np
import odl
import pytest
import scipy.ndimage

import odl_caol
from odl_caol.spaces.elements import ArrayOperator, array_of, element_of

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, links or a POSIX shell")
SCIPY_MODES = {"circular": "wrap", "symmetric": "reflect", "zero": "constant"}
WEIGHTINGS = ("plain", "cells", "boundary nodes", "array")


def scipy_codes(image, kernels, boundary="circular"):
    return np.array([scipy.ndimage.convolve(image, d, mode=SCIPY_MODES[boundary]) for d in kernels])


def patch_matrix(images, shape, boundary="circular"):
    """Return the stacked Psi of the paper, built by SciPy."""
    impulses = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.vstack(
        [scipy_codes(x, impulses, boundary).reshape(len(impulses), -1).T for x in images]
    )


def caol_cost(images, kernels, alpha, boundary="circular"):
    sizes = np.concatenate([np.abs(scipy_codes(x, kernels, boundary)).ravel() for x in images])
    return np.minimum(sizes**2 / 2, alpha).sum()


def noise(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def random_element(space, rng):
    return element_of(space, noise(rng, space.shape, space.dtype))


def weighted_space(kind, shape, dtype=float):
    if kind == "plain":
        return odl.tensor_space(shape, dtype=dtype)
    if kind == "array":
        weights = np.random.default_rng(1).uniform(0.5, 2, shape)
        return odl.tensor_space(shape, dtype=dtype, weighting=weights)
    corner = np.arange(1.0, len(shape) + 1)
    return odl.uniform_discr(-corner, corner, shape, dtype=dtype, nodes_on_bdry=kind != "cells")


def dense(operator):
    columns = np.eye(operator.domain.size).reshape(-1, *operator.domain.shape)
    return np.array([array_of(operator(element_of(operator.domain, c))).ravel() for c in columns]).T


def plain_rays(space, geometry):
    """Return the projector as the data term takes it, in the space's own precision."""
    backend = odl_caol.ray_transform(space, geometry, "native").get_impl()
    rays = odl.rn((1, geometry.views, geometry.cells), dtype=space.dtype)
    return ArrayOperator(space, rays, lambda x: backend.project(x)[None], backend.back_project)


def slope(functional, x, direction, step=1e-6):
    return (functional(x + step * direction) - functional(x - step * direction)).real / (2 * step)


def relative(actual, expected):
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)


def blocky(rng, shape, dtype=float):
    """Return a piecewise constant signal with a little noise."""
    coarse = noise(rng, [n // 3 + 1 for n in shape], dtype)
    blocks = np.kron(coarse, np.ones([3] * len(shape)))[tuple(slice(n) for n in shape)]
    return (blocks + 0.02 * noise(rng, shape, dtype)).astype(dtype)


def small_geometry(detector="flat", views=40, span=2 * np.pi, **changes):
    fan = {"source_to_center": 400.0, "source_to_detector": 700.0, "detector_pitch": 5.0}
    settings = {"detector_pitch": 2.8} if detector == "parallel" else fan
    settings = {"angles": np.arange(views) * span / views, "cells": 112, **settings, **changes}
    return odl_caol.ScanGeometry(detector, **settings)


TRUTH = odl_caol.random_phantom(128, seed=3)
TRUTH_PIXEL = 2.0


@cache
def small_counts():
    return odl_caol.simulate_counts(TRUTH, TRUTH_PIXEL, small_geometry(), 1e5, 0.0, size=64)


def small_scan(geometry=None, photons=1e5):
    return odl_caol.simulate_scan(
        TRUTH, TRUTH_PIXEL, geometry or small_geometry(), photons, size=64
    )


def rmse(image):
    return odl_caol.compare(image, TRUTH).rmse_hu


SCAN_FILE = """\
# A small scan
[data]
file = "counts.npy"
axes = ["view", "detector"]
kind = "counts"
photons = 1e5

[geometry]
detector = "flat"
source_to_center = 400.0
source_to_detector = 700.0
detector_pitch = 5.0
detector_reversed = false
angles_deg = { start = 0.0, step = 9.0 }

[image]
size = 64
pixel_size = 4.0
"""


def write_scan(folder, *replacements, counts=None):
    """Write the small scan's files, with pairs of text replaced."""
    text = SCAN_FILE
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    np.save(folder / "counts.npy", small_counts() if counts is None else counts)
    (folder / "scan.toml").write_text(text)
    return folder / "scan.toml"


def discs_sinogram(views=30, cells=48, offset=0.0, span=np.pi):
    """Return the exact parallel projections of three discs, on cells of 1 mm."""
    angles = np.arange(views)[:, None] * span / views
    places = np.arange(cells) - (cells - 1) / 2 - offset
    discs = [(0, 0, 0.38, 1.3), (0.15, 0.1, 0.1, 1.3), (-0.2, 0.05, 0.06, 2.6)]
    return sum(
        2
        * value
        * np.sqrt(
            (radius**2 - (places / cells - x * np.cos(angles) - y * np.sin(angles)) ** 2).clip(0)
        )
        for x, y, radius, value in discs
    )


def projections(rows=6, views=30, cells=48, **options):
    """Return counts (views, rows, cells) of 3e4 in air, with a denser object in each row."""
    values = discs_sinogram(views, cells, **options)[:, None] * np.linspace(0.6, 1.2, rows)[:, None]
    return np.random.default_rng(0).poisson(3e4 * np.exp(-values)).astype(np.uint16)


def write_stack_file(
    folder, file, data="photons = 3e4", geometry="angles_deg = { stop = 180 }", axes=None
):
    """Write the scan file of `projections`."""
    axes = list(axes or ("view", "slice", "detector"))
    (folder / "scan.toml").write_text(
        f'[data]\nfile = "{file}"\naxes = {axes}\nkind = "counts"\n{data}\n'
        f'[geometry]\ndetector = "parallel"\ndetector_pitch = 1.0\n{geometry}\n'
    )
    return folder / "scan.toml"


def as_sinograms(counts):
    return np.log(3e4 / counts).swapaxes(0, 1)


class Shortfall(Exception):
    """A figure misses its limit, in a test whose other assertions hold."""


def falls_short(reason):
    return pytest.mark.xfail(strict=True, raises=Shortfall, reason=reason)


def require(is_within_the_limit):
    if not is_within_the_limit:
        raise Shortfall
