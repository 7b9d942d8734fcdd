"""Long steps on ordered subsets, for all presets but ``paper``.

The m views of a subset overlap only at the lowest frequencies, but a diagonal majorizer must allow
for that, so each step resolves detail m times slower than it could. Here the smooth part of each
view's residual counts m times less, which the data can spare, and the steps grow to match. The
step size is an estimate and no proven bound, as is any step on a subset.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.coverage import Coverage
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.scanner import TURN, ScanGeometry
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.kernels.arrays import Array, double_sum

MOST_SUBSETS = 10
VIEWS_PER_SUBSET = 24
# Views' worth of curvature that a step allows for: a line is seen from both ends.
REMAINING_OVERLAP = 1.8
# The smooth part is linear between knots. Their spacing is this share of the wavelength at which
# neighbouring views begin to overlap, and at least so many pixels.
KNOT_SPACING, FEWEST_KNOT_PIXELS = 0.7, 16
MOST_STEP_FACTOR = 3.0
# On a free path the views may overlap in other ways, so the steps are measured against a circle's.
LANCZOS_STEPS, STIFFNESS = 12, 1.15


def subset_count(geometry: ScanGeometry, views_each: int | None) -> int:
    """Return how many subsets of about that many views a scan has; None stands for all views."""
    return min(max(geometry.views_per_point // (views_each or geometry.views), 1), MOST_SUBSETS)


def span_of(geometry: ScanGeometry) -> float:
    """Return the angle that the views would cover at their typical spacing, up to a half turn."""
    if geometry.is_free:
        return float(Coverage.of(geometry.angles, math.pi).shares.sum())
    gaps = np.diff(geometry.angles, append=geometry.angles[0] + TURN)
    return min(math.pi, geometry.views * float(np.median(gaps)))


def _ray_length(scan: Slab, shape: tuple[int, ...]) -> float:
    """Return the most pixels that a ray crosses, as seen from above."""
    geometry, diagonal = scan.geometry, math.hypot(*shape)
    if not (isinstance(geometry, VectorGeometry) and scan.is_plate):
        return diagonal
    z_grid = scan.whole_z_grid or scan.grid.z_grid
    slant = (z_grid.top - z_grid.bottom) / math.tan(np.median(abs(geometry.leans)))
    return min(diagonal, slant / scan.pixel_size)


def overlap(scan: Slab, shape: tuple[int, ...]) -> float:
    """Return m: how many views' overlap is taken out."""
    geometry, length = scan.geometry, _ray_length(scan, shape)
    limit = min(VIEWS_PER_SUBSET / math.pi, KNOT_SPACING * length / FEWEST_KNOT_PIXELS)
    views = geometry.views_per_point / subset_count(geometry, VIEWS_PER_SUBSET)
    return max(1.0, min(views, limit * span_of(geometry)))


def step_factor(scan: Slab, shape: tuple[int, ...]) -> float:
    """Return by how much more steps must make up for shorter ones."""
    return min(math.sqrt(VIEWS_PER_SUBSET / overlap(scan, shape)), MOST_STEP_FACTOR)


def knot_count(scan: Slab, grid: Grid) -> int:
    """Return how many knots the smooth part of a view has."""
    geometry, views = scan.geometry, overlap(scan, grid.shape)
    wavelength = _ray_length(scan, grid.shape) * grid.pixel_size * span_of(geometry) / views
    knots = 1 + max(1, round(geometry.cells * geometry.resolution / KNOT_SPACING / wavelength))
    return min(knots, geometry.cells)


def largest_eigenvalue(apply: Callable[[Array], Array], x: Array, steps: int) -> float:
    """Return that of a symmetric map, by Lanczos's method from a start."""
    diagonal, beside, last = list[float](), [1.0], 0.0
    x = x / double_sum(x**2) ** 0.5
    while len(diagonal) < steps and beside[-1] > 1e-6:
        x = x / beside[-1]
        image = apply(x)
        diagonal.append(double_sum(image * x))
        last, x = x, image - diagonal[-1] * x - beside[-1] * last
        beside.append(double_sum(x**2) ** 0.5)
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])
