"""The views that an upright panel would have taken of an object that stood still."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.kernels.runtime import thread_map

SPLINE_ORDER = 5  # a cubic one blurs sharp views enough to cost their image 4%
SPLINE_REACH = 8  # rows, beyond which such a spline hardly feels an end


@dataclass(frozen=True, eq=False)
class Shifts:
    """The mm by which the views at some angles have moved on the detector.

    ``across`` is along ``(cos b, sin b)``, and ``along`` is upward.
    """

    angles: NDArray
    across: NDArray
    along: NDArray

    def at(self, angles: NDArray) -> NDArray:
        """Return both shifts of the views nearest to these angles."""
        nearest = np.interp(angles, self.angles, np.arange(len(self.angles))).round().astype(int)
        return np.array([self.across[nearest], self.along[nearest]])

    def plus(self, more: "Shifts | None") -> "Shifts":
        """Return the sum with further shifts."""
        across, along = more.at(self.angles) if more else (0, 0)
        return Shifts(self.angles, self.across + across, self.along + along)

    def in_cells(self, header: Slab) -> NDArray:
        """Return both shifts in the cells and rows of a scan's file, toward the higher ones."""
        geometry = header.geometry
        pitch = -geometry.detector_pitch if geometry.detector_reversed else geometry.detector_pitch
        return header.in_file.step * np.array(
            [self.across / pitch, 0 - self.along / header.row_step]
        )


def rows_reached(header: Slab, rows: int, shifts: Shifts | None) -> int:
    """Return from how many rows away `straightened` takes its values, on a panel of so many."""
    roll, side = (
        math.radians(header.roll_deg),
        header.geometry.cells * header.geometry.detector_pitch,
    )
    side = side / 2 + abs(header.geometry.detector_offset) * header.geometry.detector_pitch
    height, zoom = (
        abs(header.middle_height) + rows * header.row_step / 2,
        abs(header.keystone) * side,
    )
    rise = abs(math.sin(roll)) * side + height * (
        1 - math.cos(roll) + 2 * zoom * header.geometry.is_cone
    )
    rise += 0 if shifts is None else np.abs(shifts.along).max()
    return math.ceil(rise / header.row_step) + SPLINE_REACH if rise else 0


def straightened(slab: Slab, shifts: Shifts | None, rows: slice = slice(None)) -> Slab:
    """Return some rows of a `joined` slab without its roll, its keystone and the views' shifts.

    Rays that fall beside the panel get no weight. Above and below it, that holds only in a cone:
    a stack's slice could not do without them, and its nearest row is a good guess.
    """
    first, stop, _ = rows.indices(slab.slice_count)
    geometry, variances = slab.geometry, slab.offset_variances
    part = slab.centred_on(first, stop, slab.slice_count).changed(
        sinogram=slab.sinogram[rows],
        weights=slab.weights[rows],
        offset_variances=None if variances is None else variances[rows],
        roll_deg=0.0,
        keystone=0.0,
    )
    if not (slab.roll_deg or slab.keystone or shifts):
        return part
    zoom = 1 / (1 - slab.keystone * geometry.positions)
    lift = zoom if geometry.is_cone else np.ones(geometry.cells)
    places = geometry.positions * zoom + 1j * slab.heights[rows, None] * lift
    turn = np.exp(-1j * math.radians(slab.roll_deg))
    moves = np.array([1, 1j]) @ shifts.at(geometry.angles) if shifts else np.zeros(geometry.views)

    def indices(move: complex) -> NDArray:
        on_panel = (places + move) * turn
        down = (slab.heights[0] - on_panel.imag) / slab.row_step
        return np.array([down, (on_panel.real - geometry.positions[0]) / geometry.detector_pitch])

    sinogram, weights = np.empty((2, *part.sinogram.shape), np.float32)
    limits = np.reshape([slab.slice_count, geometry.cells], (2, 1, 1))

    def resample(view: int) -> None:
        where = indices(moves[view])
        is_beyond = np.abs(where - (limits - 1) / 2) > limits / 2
        is_beyond = is_beyond[1] | (is_beyond[0] & geometry.is_cone)
        where = where.clip(0, limits - 1)
        sinogram[:, view] = scipy.ndimage.map_coordinates(
            slab.sinogram[:, view], where, order=SPLINE_ORDER, mode="mirror"
        )
        weights[:, view] = slab.weights[:, view][tuple(where.round().astype(int))] * ~is_beyond

    thread_map(resample, range(geometry.views))
    if variances is not None:
        variances = scipy.ndimage.map_coordinates(variances, indices(0), order=1, mode="nearest")
    return part.changed(sinogram=sinogram, weights=weights, offset_variances=variances)
