"""Data that is not what it is said to be."""

import math
import warnings

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.findings import ScanWarning
from odl_caol.ct.geometry.protocol import TURN

# No detector sees through exp(-30), so larger values are no dimensionless line integrals.
LARGEST_LINE_INTEGRAL = 30


def check_counts(counts: NDArray, air: float | NDArray) -> None:
    """Notice line integrals given as counts."""
    typical, seen = np.median(np.nan_to_num(air)), np.nanmax(counts, initial=0)
    if typical >= 1000 and 0 < seen < LARGEST_LINE_INTEGRAL:
        raise ValueError(
            f"the counts reach only {seen:.3g} where air gives {typical:g}, so they look like "
            'line integrals. If so, set data.kind = "line-integrals".'
        )


def check_line_integrals(sinogram: NDArray) -> None:
    """Notice counts given as line integrals: air, at the detector's ends, then reads highest."""
    rays = sinogram.reshape(-1, sinogram.shape[-1])
    profile = rays.sum(axis=0, dtype=np.float64, where=np.isfinite(rays)) / len(rays)
    rim = max(1, len(profile) // 20)
    low, high = sorted([np.median(profile[:rim]), np.median(profile[-rim:])])
    advice = (
        'If so, set data.kind = "counts" with data.photons or data.flat, or use Scan.from_counts.'
    )
    if high > LARGEST_LINE_INTEGRAL and high > 0.9 * np.quantile(profile, 0.75):
        raise ValueError(
            f"the data reads {high:.4g} at the detector's end, so it looks like counts, not line "
            f"integrals. {advice} If it only has other units, set data.scale."
        )
    if (
        low > 0.5 * np.abs(profile).max()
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


def _check_span(name: str, angles: NDArray) -> None:
    span, in_file = float(np.ptp(angles)), name.startswith("geometry.")
    if len(angles) > 2 and math.degrees(span) < 1.05 * TURN:
        cure = "give them as angles_rad" if in_file else "do not convert them again"
        hint = f"They look like radians: {cure}." if span else "They must differ."
        raise ValueError(f"{name} spans only {math.degrees(span):.3g} degrees in all. {hint}")


def check_path_angles(name: str, angles: NDArray, is_helix: bool) -> None:
    """Notice angles that cannot be those of a helix or of a leaning circle."""
    _check_span(name, angles)
    steps = abs(np.diff(angles))
    if is_helix and np.ptp(angles) <= TURN and np.sum(steps > 0.75 * TURN) > 0:
        raise ValueError(
            f"{name} jumps back after a turn. With table_feed, they must go on past 360 degrees."
        )


def check_angle_units(name: str, angles: NDArray, sinogram: NDArray) -> None:
    """Notice degrees given as radians and the reverse. ``angles`` are as read, in radians."""
    _check_span(name, angles)
    span, in_file = float(np.ptp(angles)), name.startswith("geometry.")
    if name.endswith("deg") or span <= 2.1 * TURN:
        return
    # Golden-angle scans do run through many turns, so the views decide. If they look alike in any
    # order, as those of a centred pipe do, round numbers give degrees away.
    smooth = scipy.ndimage.uniform_filter1d(sinogram, max(1, sinogram.shape[1] // 32))
    as_degrees, as_radians = (_roughness(smooth, one) for one in (np.radians(angles), angles))
    are_round = np.allclose(angles, angles.round(1), rtol=0, atol=1e-4) and span > 30
    if as_degrees < 0.8 * as_radians or (are_round and as_radians >= 0.8 * as_degrees):
        cure = "give them as angles_deg" if in_file else "convert them with numpy.radians"
        raise ValueError(
            f"{name} spans {span:.4g} radians, or {span / TURN:.0f} turns, so the angles look like "
            f"degrees: {cure}. If they are radians, reduce them modulo 2 pi."
        )
