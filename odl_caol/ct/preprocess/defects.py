"""Rays that hold no measurement: NaN, without counts, masked, or in dead cells."""

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.findings import Finding, listed
from odl_caol.ct.preprocess.noise import estimate_weights

NO_USABLE_RAY = "no usable ray: all are NaN, infinite, or without counts or weight"


def dead_cells(sinogram: NDArray, usable: NDArray) -> NDArray:
    """Return the cells of one slice that mostly fail, or are stuck while their neighbours vary."""
    failures = 1 - usable.mean(axis=0)
    dead = failures == 1
    if len(sinogram) < 8:
        return dead
    # Too few photons make neighbours fail together; a dead cell fails alone.
    dead |= (failures > 0.25) & (scipy.ndimage.median_filter(failures, 15) < 0.05)
    highest = np.where(usable, sinogram, -np.inf).max(axis=0)
    live = ~dead & (highest > np.where(usable, sinogram, np.inf).min(axis=0))
    if live.any():
        cells = np.arange(len(live))
        expected = np.interp(cells, cells[live], highest[live])
        top = np.abs(highest[live]).max()
        between = (cells > cells[live][0]) & (cells < cells[live][-1])
        # In data without noise, air and centred discs are constant too, but smoothly so.
        with np.errstate(invalid="ignore"):  # where all neighbours are dead too
            jumps = np.abs(highest - scipy.ndimage.median_filter(highest, 15, mode="nearest"))
        odd = (between & (np.abs(highest - expected) > 0.05 * top)) | (highest > 1.5 * top)
        dead |= ~live & odd & ((jumps > 0.05 * top) | (live.mean() > 0.9))
    return dead


def fill_in(sinogram: NDArray, usable: NDArray) -> None:
    """Interpolate the unusable rays of one slice along the detector, in place."""
    cells = np.arange(sinogram.shape[1])
    for view in np.flatnonzero(~usable.all(axis=1)):
        good = usable[view]
        sinogram[view] = np.interp(cells, cells[good], sinogram[view, good]) if good.any() else 0


def mend(
    sinogram: NDArray, given: NDArray | None, relative: bool, left_out: NDArray | bool
) -> tuple[NDArray, list[Finding]]:
    """Fill in one slice's unusable rays in place, and return its weights and what was found.

    The weights are the ``given`` ones, scaled to the noise if ``relative``, or else estimated.
    """
    weights = np.ones_like(sinogram) if given is None else given
    masked = np.logical_or(weights == 0, left_out)
    good = np.isfinite(sinogram) & np.isfinite(weights)
    if (weights[good] < 0).any():
        raise ValueError(f"weights must not be negative, got {weights[good].min():g}")
    good &= ~masked
    dead = dead_cells(sinogram, good) & ~masked.all(axis=0)
    good &= ~dead
    fill_in(sinogram, good)
    weights = np.where(good, weights, 0)
    if not good.any():
        return weights, []
    if given is None or relative:
        weights[...] = estimate_weights(sinogram, good, None if given is None else weights)
    if not (lost := int((~good & ~masked).sum())):
        return weights, []
    message = f"{lost} of {good.size} rays get no weight: NaN, infinite, zero or negative counts"
    cells = f", or in dead cells ({listed(np.flatnonzero(dead))})" if dead.any() else ""
    return weights, [Finding("lost rays", message + cells, {"lost_share": lost / good.size})]
