"""Long steps on ordered subsets, for all presets but ``paper``.

The m views of a subset overlap only at the lowest frequencies, but a diagonal majorizer must allow
for that, so each step resolves detail m times slower than it could. Here the smooth part of each
view's residual counts m times less, which the data can spare, and the steps grow to match. The
step size is an estimate and no proven bound, as is any step on a subset.
"""

import math

import numpy as np

from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.scanner import TURN, ScanGeometry

MOST_SUBSETS = 10
VIEWS_PER_SUBSET = 24
# Views' worth of curvature that a step allows for: a line is seen from both ends.
REMAINING_OVERLAP = 1.8
# The smooth part is linear between knots. Their spacing is this share of the wavelength at which
# neighbouring views begin to overlap, and at least so many pixels.
KNOT_SPACING, FEWEST_KNOT_PIXELS = 0.7, 16
MOST_STEP_FACTOR = 3.0


def subset_count(geometry: ScanGeometry, views_each: int | None) -> int:
    """Return how many subsets of about that many views a scan has; None stands for all views."""
    return min(max(geometry.views // (views_each or geometry.views), 1), MOST_SUBSETS)


def _span(geometry: ScanGeometry) -> float:
    """Return the angle that the views would cover at their typical spacing, up to a half turn."""
    gaps = np.diff(geometry.angles, append=geometry.angles[0] + TURN)
    return min(math.pi, geometry.views * float(np.median(gaps)))


def overlap(geometry: ScanGeometry, shape: tuple[int, ...]) -> float:
    """Return m: how many views' overlap is taken out."""
    limit = min(VIEWS_PER_SUBSET / math.pi, KNOT_SPACING * math.hypot(*shape) / FEWEST_KNOT_PIXELS)
    views = geometry.views / subset_count(geometry, VIEWS_PER_SUBSET)
    return max(1.0, min(views, limit * _span(geometry)))


def step_factor(geometry: ScanGeometry, shape: tuple[int, ...]) -> float:
    """Return by how much more steps must make up for shorter ones."""
    return min(math.sqrt(VIEWS_PER_SUBSET / overlap(geometry, shape)), MOST_STEP_FACTOR)


def knot_count(geometry: ScanGeometry, grid: Grid) -> int:
    """Return how many knots the smooth part of a view has."""
    views = overlap(geometry, grid.shape)
    wavelength = math.hypot(*grid.shape) * grid.pixel_size * _span(geometry) / views
    knots = 1 + max(1, round(geometry.cells * geometry.resolution / KNOT_SPACING / wavelength))
    return min(knots, geometry.cells)
