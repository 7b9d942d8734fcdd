"""What the pictures of a scan show of its geometry, before anything else is known."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.ct.calibration.turn import Turn, axis_is_across, find_turn
from odl_caol.ct.data.source import CELL, SLICE, VIEW
from odl_caol.io.scans.sources import AXES
from odl_caol.operators.resampling import overlap_matrix
from odl_caol.storage.arrays import StoredArray

CELLS, MOST_VIEWS, FEW_VIEWS, ROWS = 128, 240, 12, 8
SAME_VIEW = 0.25  # of a step
MIDDLE = 0.3  # the share of the rows in which a cone is nearly a fan


@dataclass(frozen=True, eq=False)
class Frames:
    """An array with these axes, of counts or of line integrals."""

    array: StoredArray
    axes: list[str]
    are_counts: bool = False

    @property
    def _ordered(self) -> StoredArray:
        return self.array.with_axes(
            [self.axes.index(one) if one in self.axes else None for one in AXES]
        )

    @property
    def rows(self) -> int:
        """The number of the detector's rows."""
        return self._ordered.shape[SLICE]

    @property
    def views(self) -> int:
        """The number of views."""
        return self._ordered.shape[VIEW]

    @property
    def cells(self) -> int:
        """The number of a row's cells."""
        return self._ordered.shape[CELL]

    def _coarse(self, views: NDArray, share: float, rows: int) -> NDArray:
        """Return some views with few cells, and with so many rows from the middle share of all."""
        places = np.unique(
            (self.rows * (0.5 + share * np.linspace(-0.499, 0.499, 4 * rows))).astype(int)
        )
        values = np.asarray(self._ordered.take(SLICE, places).take(VIEW, views), np.float32)
        values = np.nan_to_num(values, posinf=0, neginf=0)
        values = np.array(
            [one.mean(axis=0) for one in np.array_split(values, min(rows, len(values)))]
        )
        edges = np.linspace(0, self.cells, min(CELLS, self.cells) + 1)
        values = values @ overlap_matrix(edges, np.arange(self.cells + 1)).toarray().T
        return -np.log(values.clip(1e-3 * values.max() + 1e-30)) if self.are_counts else values

    def _spread_views(self, most: int) -> NDArray:
        views = self._ordered.shape[VIEW]
        return np.arange(0, views, math.ceil(views / most))

    def middle_rows(self) -> NDArray:
        """Return a few views of the middle row, as they are stored."""
        views = self._ordered.take(SLICE, self.rows // 2).take(VIEW, self._spread_views(FEW_VIEWS))
        return np.nan_to_num(np.asarray(views, float)[0], posinf=0, neginf=0)

    def axis_is_across(self) -> bool:
        """Return whether the object turns about the pictures' rows, and not their columns."""
        if min(self._ordered.shape) < FEW_VIEWS:
            return False
        return axis_is_across(self._coarse(self._spread_views(FEW_VIEWS), 1.0, CELLS // 2))

    def turn(self) -> Turn | None:
        """Return the views in half a turn, and the fan, if the views are evenly spaced."""
        views, count = self._spread_views(MOST_VIEWS), self._ordered.shape[VIEW]
        if len(views) < 2 * FEW_VIEWS or self.cells < 2 * FEW_VIEWS:
            return None
        rays = self._coarse(views, MIDDLE, ROWS)
        turn = find_turn(rays)
        # A fan over less than half a turn rests on a few rays, which may match by chance.
        if turn and turn.fan and turn.half > len(views):
            earlier = find_turn(rays[:, : 3 * len(views) // 4])
            turn = earlier if earlier and earlier.half < 0.55 * len(views) else turn
        return turn and replace(
            turn, half=count if turn.half == len(views) else turn.half * views[1]
        )

    def ends_meet(self, mirrored: bool) -> bool:
        """Return whether the last view repeats the first, or its mirror image."""
        count = self._ordered.shape[VIEW]
        views = self._coarse(np.array([0, *range(count - 3, count)]), MIDDLE, ROWS)
        first, *ends = scipy.ndimage.gaussian_filter1d(views, 3.0, order=1).swapaxes(0, 1)
        if mirrored:
            shifts = np.arange(-first.shape[1], first.shape[1]) / 4
            images = (scipy.ndimage.shift(-first[:, ::-1], (0, shift)) for shift in shifts)
            first = min(images, key=lambda image: np.linalg.norm(image - ends[-1]))
        # The squared distances lie on a parabola, which is lowest at the view that repeats.
        far, near, last = (np.sum((view - first) ** 2) for view in ends)
        return bool(0 < near - last < (0.5 + SAME_VIEW) * (far - 2 * near + last))
