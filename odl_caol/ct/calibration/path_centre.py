"""The centre of rotation of a helix or a leaning circle, from data that must agree."""

import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage
import scipy.optimize
from numpy.typing import NDArray

from odl_caol.ct.geometry.coverage import Coverage
from odl_caol.ct.geometry.protocol import TURN
from odl_caol.ct.geometry.vectors import VectorGeometry

MOST_VIEWS, MOST_ROWS, FEWEST_PAIRS, TRIALS = 180, 48, 16, 129
CLEAR_MINIMUM = 0.25  # of the typical mismatch
# Gives the line integrals (rows, views, cells) of some rising rows and views.
Reader = Callable[[NDArray, NDArray], NDArray]
# Gives two sets of values that agree at the right offset.
Pairs = Callable[[float], tuple[NDArray, NDArray]]


def _mirrored_mean(geometry: VectorGeometry, read: Reader) -> Pairs | None:
    """Over a whole turn, the mean view is that of a round object, and so is symmetric."""
    views = np.arange(geometry.views)[:: math.ceil(geometry.views / MOST_VIEWS)]
    if not (turn := Coverage.of(geometry.angles[views], TURN)).complete:
        return None
    rows = np.unique(np.linspace(0, geometry.rows - 1, MOST_ROWS).astype(int))
    mean = scipy.ndimage.gaussian_filter1d(turn.shares @ read(rows, views), 1.0, order=1)
    sides = np.arange(geometry.cells // 4) + 0.5

    def pairs(offset: float) -> tuple[NDArray, NDArray]:
        left, right = (
            scipy.ndimage.map_coordinates(
                mean, np.meshgrid(range(len(rows)), (geometry.cells - 1) / 2 + offset + way * sides)
            )
            for way in (-1, 1)
        )
        return left, -right

    return pairs


def _shared_lines(path: Callable[[float], VectorGeometry], read: Reader) -> Pairs | None:
    """The line between two places of a helix's source is measured from both ends."""
    geometry = path(0.0)
    turns = np.unwrap(geometry.angles)
    views = np.flatnonzero(abs(turns - np.median(turns)) < 1.25 * TURN)
    views = views[:: math.ceil(len(views) / MOST_VIEWS)]
    sources = np.pad(geometry.poses[views, 0], [(0, 0), (0, 1)], constant_values=1)

    def shadows(offset: float) -> NDArray:
        """Return [cell or row, i, j], where view i sees the source of view j."""
        seen = np.moveaxis(path(offset).matrices[views] @ sources.T, 1, 0)
        return seen[:2] / seen[2].clip(1e-9)

    cells, rows = shadows(0.0)
    sides = abs(cells / geometry.cells - 0.5)
    is_seen = (sides < 0.4) & (rows >= 0) & (rows <= geometry.rows - 1)
    first, second = np.nonzero(np.triu(is_seen & is_seen.T, 1))
    order, wanted = np.argsort(sides[first, second]), np.zeros(0, int)
    for count in range(len(order), FEWEST_PAIRS - 1, -max(1, len(order) // 20)):
        first, second = (one[order[:count]] for one in (first, second))
        order, wanted = np.arange(count), np.floor([rows[first, second], rows[second, first]])
        if len(wanted := np.union1d(wanted, wanted + 1).astype(int)) <= MOST_ROWS:
            break
    if not len(wanted):
        return None
    wanted = wanted[wanted < geometry.rows]
    rays = scipy.ndimage.gaussian_filter1d(read(wanted, views), 1.0)

    def pairs(offset: float) -> tuple[NDArray, NDArray]:
        cells, rows = shadows(offset)
        ours, theirs = (
            scipy.ndimage.map_coordinates(
                rays,
                [np.interp(rows[i, j], wanted, range(len(wanted))), i, cells[i, j]],
                order=1,
                mode="nearest",
            )
            for i, j in [(first, second), (second, first)]
        )
        return ours, theirs

    return pairs


def path_offset(path: Callable[[float], VectorGeometry], is_helix: bool, read: Reader) -> float:
    """Return the ``detector_offset`` at which a ``path`` fits its data, or refuse."""
    geometry = path(0.0)
    pairs = None if is_helix else _mirrored_mean(geometry, read)
    pairs = _shared_lines(path, read) if is_helix and geometry.has_source else pairs
    if pairs is not None:

        def mismatch(offset: float) -> float:
            ours, theirs = pairs(offset)
            return float(np.mean((ours - theirs) ** 2) / (ours.var() + theirs.var() + 1e-30))

        trials = np.linspace(-1, 1, TRIALS) * geometry.cells / 4
        values = np.array([mismatch(one) for one in trials])
        bounds = trials[values.argmin()] + np.diff(trials[:2]) * [-1, 1]
        best = scipy.optimize.minimize_scalar(mismatch, bounds=bounds, options={"xatol": 1e-3})
        if best.fun < CLEAR_MINIMUM * np.median(values):
            return round(float(best.x), 3)
    raise ValueError(
        'detector_offset = "auto" finds no centre on this path: give a number. It needs a cone '
        "beam on a helix whose turns see each other, or a whole leaning circle."
    )
