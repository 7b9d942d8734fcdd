"""The automatic centre of release 7ed6fcf. Its checkpoints' fingerprints hold the exact value."""

import math

import numpy as np
import scipy.ndimage
import scipy.optimize
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Rays
from odl_caol.ct.geometry.coverage import Coverage
from odl_caol.ct.geometry.protocol import TURN, Geometry


def _opposite_mismatch(offset: float, sinogram: NDArray, geometry: Geometry) -> float:
    """Return how much rays differ from those along the same line from the other side."""
    cells = np.arange(geometry.cells)
    mirrored = geometry.cells - 1 + 2 * offset - cells
    seen = (mirrored >= 0) & (mirrored <= cells[-1])
    fan = geometry.with_offset(offset).fan_angles[seen]
    views = np.arange(0, geometry.views, math.ceil(geometry.views / 120))
    angles = np.append(geometry.angles, geometry.angles[0] + TURN)
    opposite = (geometry.angles[views, None] + math.pi - 2 * fan - angles[0]) % TURN + angles[0]
    place = np.interp(opposite, angles, np.arange(len(angles)))
    gaps = np.diff(angles)
    scanned = gaps[np.minimum(place.astype(int), len(gaps) - 1)] <= 2.5 * np.quantile(gaps, 0.9)
    if not scanned.any():
        return math.inf
    where = [place[scanned], np.broadcast_to(mirrored[seen], place.shape)[scanned]]
    theirs = scipy.ndimage.map_coordinates(sinogram, where, order=1, mode="grid-wrap")
    ours = sinogram[views][:, seen][scanned]
    return float(np.mean((ours - theirs) ** 2) / (np.var(ours) + np.var(theirs) + 1e-30))


def _offset_from_moments(sinogram: NDArray, geometry: Geometry) -> float:
    """Fit the sinusoid that the centre of mass follows; exact for parallel, whole views."""
    rim = max(1, geometry.cells // 50)
    air = min(np.median(sinogram[:, :rim]), np.median(sinogram[:, -rim:]))
    mass = sinogram.astype(np.float64) - air
    centres = mass @ (np.arange(geometry.cells) - (geometry.cells - 1) / 2) / mass.sum(axis=1)
    terms = np.stack([np.ones(geometry.views), np.cos(geometry.angles), np.sin(geometry.angles)])
    return float(np.linalg.lstsq(terms.T, centres)[0][0])


def detector_offset(scan: Rays) -> float:
    """Return the centre of rotation that ``"auto"`` stood for."""
    slices = scan.rows()
    ordered = max(slices, key=lambda one: float(one.values.sum())).centred_at(0.0).in_order()
    geometry, measured = ordered.geometry, ordered.weights.any(axis=1)
    sinogram, geometry = ordered.values[measured], geometry.with_angles(geometry.angles[measured])
    if Coverage.of(geometry.angles, TURN).shares.sum() < math.radians(190):
        offset = _offset_from_moments(sinogram, geometry)
    else:
        # Smoothing keeps interpolation from favouring half-cell shifts, where it damps the noise.
        data = (scipy.ndimage.gaussian_filter1d(sinogram, 2.0, axis=1), geometry)
        trials = np.linspace(-geometry.cells / 4, geometry.cells / 4, 65)
        best = min(trials, key=lambda trial: _opposite_mismatch(trial, *data))
        bounds = (best - geometry.cells / 128, best + geometry.cells / 128)
        offset = scipy.optimize.minimize_scalar(
            _opposite_mismatch, args=data, bounds=bounds, options={"xatol": 1e-3}
        ).x
    return round(float(-offset if scan.geometry.detector_reversed else offset), 3)
