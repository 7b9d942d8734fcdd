"""The object's shadow in a row, and what that tells of its width."""

import math

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Row
from odl_caol.ct.geometry.coverage import is_half_fan

SHADOW_LEVEL = 0.03  # of the largest line integral; measured air reads up to about 1%
FEWEST_SLICES = 3  # what the shipped 3-D filters span


def shadow(scan: Row) -> NDArray:
    """Return the rays of one slice that clearly cross the object."""
    values = scan.values if scan.image.nonnegative else np.abs(scan.values)
    clear = values * np.sqrt(scan.weights) > 4
    clear &= values > SHADOW_LEVEL * np.quantile(values, 0.999)
    # Only runs of three cells or more, as a binary opening gives more slowly.
    runs = np.pad(clear[:, :-2] & clear[:, 1:-1] & clear[:, 2:], [(0, 0), (2, 2)])
    return runs[:, :-2] | runs[:, 1:-1] | runs[:, 2:]


def overhang(scan: Row, attenuation: float) -> float:
    """Return by how many mm the object reaches past the scanned field, judged as a disc."""
    geometry = scan.geometry
    ends = [int(np.abs(geometry.ray_distances).argmax())] if is_half_fan(geometry) else [0, -1]
    values = np.abs(scan.values * shadow(scan))[:, ends]
    chord = float(np.quantile(values.max(axis=1), 0.95)) / attenuation
    radius = geometry.field_radius
    return min(math.hypot(radius, chord / 2) - radius + chord / 8, radius)
