"""Small simulated scans, on which a GPU is compared with the CPU."""

import time
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import cone_for
from odl_caol.ct.geometry.grids import ZGrid
from odl_caol.ct.methods.method import FilteredBackProjection, IterativeMethod, Method
from odl_caol.ct.methods.priors import AdaptivePrior
from odl_caol.ct.preprocess.noise import noisy_counts
from odl_caol.ct.run.presets import PRESETS
from odl_caol.ct.simulation.phantoms import random_phantom
from odl_caol.ct.simulation.scans import line_integrals
from odl_caol.filters.storage import shipped_bank
from odl_caol.kernels.arrays import to_numpy

WIDTH, VIEWS, PHOTONS = 256.0, 24, 3e3  # the first is in mm
# The sides of the images. A GPU that is faster on the largest is so on any beyond.
SIZES = {"slice": (32, 512), "stack": (24, 128), "cone": (24, 64)}


class Outcome(NamedTuple):
    """The time that a reconstruction took, and its relative error."""

    seconds: float
    error: float


@cache
def _scan(kind: str, size: int) -> tuple[Slab, NDArray]:
    count, pixel = {"slice": 1, "stack": 16, "cone": size}[kind], WIDTH / size
    truth = np.array([random_phantom(size, 3 * index // count) for index in range(count)])
    geometry = cone_for(truth.shape, pixel, pixel, VIEWS)
    fan = geometry if kind == "cone" else geometry.mid_plane
    counts = noisy_counts(line_integrals(truth, pixel, fan), PHOTONS).clip(1).astype("f4")
    z_grid = ZGrid(count, pixel) if count > 1 else None
    grid = {"image_shape": (size, size), "pixel_size": pixel, "z_grid": z_grid}
    scan = Slab(np.log(PHOTONS / counts), fan, weights=counts, **grid)  # type: ignore[arg-type]
    return scan.changed(typical_row=scan.slices()[len(counts) // 2]), truth


def trial(
    kind: str, size: int, is_fbp: bool, backend: str = "native", device: str | None = None
) -> Outcome:
    """Reconstruct a ``"slice"``, ``"stack"`` or ``"cone"`` by FBP, or with trained filters."""
    scan, truth = _scan(kind, size)
    method: Method = FilteredBackProjection(None, backend, device)
    if not is_fbp:
        prior = AdaptivePrior(shipped_bank("balanced" if kind == "slice" else "volume"), "log")
        method = IterativeMethod(prior, PRESETS["fast"].schedule, backend, device)
    start = time.perf_counter()
    picture = to_numpy(method.solve(scan).picture)
    seconds = time.perf_counter() - start
    return Outcome(seconds, float(np.linalg.norm(picture - truth) / np.linalg.norm(truth)))


def race(kind: str, size: int, is_fbp: bool, *place: Any) -> Outcome:
    """Return the quicker of two trials, since the first may compile kernels."""
    return min(trial(kind, size, is_fbp, *place) for _ in range(2))
