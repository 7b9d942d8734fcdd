"""What a bank's ``laws`` know of a scan: its dose, its views, and how its object looks."""

import math
from dataclasses import replace

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Measured, Rays
from odl_caol.ct.data.shared import Appearance
from odl_caol.ct.methods.model import ScanModel
from odl_caol.ct.methods.parameters import (
    MODEL_ERROR,
    REFERENCE_INFORMATION,
    REFERENCE_SAMPLING,
    DataScales,
)
from odl_caol.filters.bank import FilterBank
from odl_caol.kernels.arrays import Array
from odl_caol.kernels.sweeps import smoothed
from odl_caol.spaces.elements import Element

# The ranges that the shipped banks were trained on. Beyond them the laws are held constant.
INFORMATION_RANGE = (0.03, 3000.0)
APPEARANCE_RANGE = (-1.5, -0.3, -0.6), (1.5, 1.5, 1.5)  # from `TYPICAL`, in `SPREADS`
ASPECT_RANGE = (0.45, 3.0)  # of a slice's thickness over the pixel size
TYPICAL, SPREADS = Appearance(0.55, 0.12, 1.5), (0.4, 1.1, 0.7)  # the latter are of the logarithms
# A real scan's weights vary more than those of training, and its brightest rays need this much.
SMALLEST_MODEL_ERROR = 0.3
REFERENCE_RAYS = 200  # through a pixel
# Squared steps from pixel to pixel, over the object's squared attenuation. A smaller one is no
# edge, and a larger one counts no more, so that a little metal does not speak for the object.
WEAKEST_EDGE, STRONG_EDGE = 0.002, 0.03


def _blurred(picture: Array, sigma: float) -> Array:
    reach = round(4 * sigma)
    taps = np.exp(-((np.arange(-reach, reach + 1) / sigma) ** 2) / 2)
    return smoothed(smoothed(picture, taps / taps.sum(), 0), taps / taps.sum(), 1)


def _typical_slice(model: ScanModel, image: Element) -> Array:
    """Return the slice of median mass, of those that show the object well, over its attenuation."""
    picture = model.fine_grid.resample(model.fine_grid.from_odl(image.data), model.coarse_grid)
    if len(picture) == 1:
        return picture[0] / model.attenuation
    xp = array_namespace(picture)
    masses = xp.sum(abs(picture), axis=(1, 2))
    clear = xp.argsort(masses)[-int((masses >= masses.max() / 2).sum()) :]
    return picture[int(clear[len(clear) // 2])] / model.attenuation


def appearance(model: ScanModel, image: Element) -> Appearance:
    """Return that of a first image."""
    values = _blurred(_typical_slice(model, image), 0.6)
    slopes = sum(smoothed(values, np.array([0, 1.0, -1]), axis) ** 2 for axis in (0, 1))
    bends = sum(smoothed(values, np.array([1.0, -2, 1]), axis) for axis in (0, 1)) ** 2
    xp, sizes = array_namespace(values), abs(values)
    sums = [xp.sum(one, dtype=xp.float64) for one in (slopes**0.5, sizes, sizes**2, sizes**3)]
    slopes, bends = (_blurred(one, 1.5).reshape(-1) for one in (slopes, bends))
    ratios = bends / slopes.clip(WEAKEST_EDGE)
    order = xp.argsort(ratios)
    votes = slopes.clip(0, STRONG_EDGE) * (slopes > WEAKEST_EDGE)
    shares = xp.cumulative_sum(votes[order], dtype=xp.float64)
    median = xp.astype(ratios[order[xp.searchsorted(shares, shares[-1:] / 2)]][0], xp.float64)
    variation, mass, energy, cubes, edges, sharpness = xp.stack(
        [*sums, shares[-1], median]
    ).tolist()
    sharpness = sharpness if edges else TYPICAL.sharpness / 2
    return Appearance(sharpness, variation / (mass + 1e-9), cubes / (energy + 1e-9))


def features_of(model: ScanModel, look: Appearance, gain: float = 1.0) -> NDArray:
    """Return the features of a slice, given the ``look`` of a first image of it.

    Other scans of the object multiply its information and its views by ``gain``.
    """
    scan = model.scan
    row, z_grid = model.row, scan.image.z_grid
    scales = DataScales.of(row, row.weights, model.attenuation, scan.setup.rows_per_slice)
    scales = scales.pooled(gain)
    information = scales.information / model.noise_excess(0.0)
    dose = math.log(np.clip(information, *INFORMATION_RANGE) / REFERENCE_INFORMATION) / 2
    deviations = np.log(np.divide(look, TYPICAL) + 1e-9) / SPREADS
    sharp, detail, contrast = deviations.clip(*APPEARANCE_RANGE)
    views = math.log(scales.sampling / REFERENCE_SAMPLING)
    bends = max(-dose - 1, 0), max(dose, 0)
    aspect = np.clip(z_grid.thickness / scan.image.pixel_size, *ASPECT_RANGE) if z_grid else 1
    grid = math.log(model.refinement, 1.5), math.log(aspect)
    return np.array([1, dose, *bends, views, sharp, sharp * max(dose, -1), *grid, detail, contrast])


def coherent_error(scan: Measured, error: float = MODEL_ERROR) -> float:
    """Return the model error that does as much to a scan as ``error`` does to a typical one.

    What the pixel grid misses is the same in all views, so more rays do not average it away.
    """
    cells = scan.image.pixel_size / scan.geometry.resolution
    rays = scan.setup.rows_per_slice * scan.geometry.views_per_point * cells
    return error * math.sqrt(rays / REFERENCE_RAYS)


def adapted(bank: FilterBank, scan: Rays, features: NDArray) -> tuple[FilterBank, float, tuple]:
    """Return the bank as its laws have it for a slice, its model error, and any convex term."""
    if bank.laws.shape[1] > len(features):
        raise ValueError(f"laws may have {len(features)} columns, got {bank.laws.shape[1]}")
    factors, terms = np.exp(bank.laws @ features[: bank.laws.shape[1]]), len(bank.weights)
    weights, thresholds, (error,), convex = np.split(factors, [terms, 2 * terms, 2 * terms + 1])
    changes = {"weights": bank.weights * weights, "thresholds": bank.thresholds * thresholds}
    bank = replace(bank, **changes, laws=None)
    return bank, coherent_error(scan, float(error)), tuple(convex.tolist())
