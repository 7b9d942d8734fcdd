"""Rays that cannot be trusted, and data that is not what it is said to be."""

import math
import warnings

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.geometry.scanner import TURN

# No detector sees through exp(-30), so larger values are no dimensionless line integrals.
LARGEST_LINE_INTEGRAL = 30


class ScanWarning(UserWarning):
    """The scan has a defect that reconstruction works around."""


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


def check_line_integrals(sinogram: NDArray) -> None:
    """Notice counts given as line integrals: air, at the detector's ends, then reads highest."""
    profile = sinogram.reshape(-1, sinogram.shape[-1]).mean(axis=0, dtype=np.float64)
    rim = max(1, len(profile) // 20)
    low, high = sorted([np.median(profile[:rim]), np.median(profile[-rim:])])
    advice = 'If so, set data.kind = "counts" with data.photons or data.flat.'
    if high > LARGEST_LINE_INTEGRAL and high > 0.9 * np.quantile(profile, 0.75):
        raise ValueError(
            f"the data reads {high:.4g} at the detector's end, so it looks like counts, not line "
            f"integrals. {advice} If it only has other units, set data.scale."
        )
    if (
        low > 0.5 * profile.max()
        and np.quantile(profile, 0.1) < 0.9 * low
        and low >= np.median(profile)
    ):
        warnings.warn(
            f"the data reads {low:.4g} at the detector's ends and less inside, so it looks like "
            f"counts or transmissions, not line integrals. {advice}",
            ScanWarning,
            stacklevel=2,
        )


def _roughness(sinogram: NDArray, angles: NDArray) -> float:
    return float(np.abs(np.diff(sinogram[np.argsort(angles % TURN)], axis=0)).mean())


def check_angle_units(name: str, angles: NDArray, sinogram: NDArray) -> None:
    """Notice degrees given as radians and the reverse. ``angles`` are as read, in radians."""
    span = float(np.ptp(angles))
    if len(angles) > 2 and math.degrees(span) < 1.05 * TURN:
        hint = "They look like radians: give them as angles_rad." if span else "They must differ."
        raise ValueError(f"{name} spans only {math.degrees(span):.3g} degrees in all. {hint}")
    # Golden-angle scans do run through many turns. Their views then fit together as radians.
    if name.endswith("rad") and span > 2.1 * TURN:
        if _roughness(sinogram, angles) >= 0.8 * _roughness(sinogram, np.radians(angles)):
            raise ValueError(
                f"{name} spans {span:.4g} radians, or {span / TURN:.0f} turns, "
                "so the angles look like degrees: give them as angles_deg. "
                "If they are radians, reduce them modulo 2 pi."
            )
