"""Solving a slab without its metal, and putting that back."""

from dataclasses import replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Rays
from odl_caol.ct.data.shared import Subproblem
from odl_caol.ct.geometry.orbit import Orbit
from odl_caol.ct.methods.method import FilteredBackProjection, Method
from odl_caol.ct.preprocess.metal import without_metal
from odl_caol.kernels.arrays import to_numpy

CORE = 0.4  # of the metal's largest value; its streaks stay below that


def split(slab: Subproblem) -> tuple[Subproblem, Rays | None]:
    """Return a ``slab`` without metal, also in the row that sets its parameters, and the metal."""
    rays, shared = without_metal(slab.rays), slab.shared
    if shared.row and (row := without_metal(whole := shared.row.stacked())) is not whole:
        shared = replace(shared, row=row.row(0), attenuation=None)
    metal = None if rays is slab.rays else replace(rays, values=slab.rays.values - rays.values)
    return Subproblem(rays, shared), metal


def with_metal(picture: NDArray, metal: Rays, method: Method) -> NDArray:
    """Return a ``picture`` with the ``metal``: by FBP, or by ``method`` where none exists."""
    method = FilteredBackProjection(1.0) if Orbit.of(metal.geometry) else method
    own = to_numpy(method.solve(metal).picture)
    # The metal may lie outside a region or a slab, which then holds only its streaks.
    width = (metal.values != 0).sum(axis=2).max() * metal.geometry.resolution
    level = max(own.max(), metal.values.max() / width)
    is_metal = scipy.ndimage.binary_dilation(own > CORE * level, np.ones((1, 3, 3)))
    return (picture + own * is_metal).clip(max=metal.image.maximum or np.inf)
