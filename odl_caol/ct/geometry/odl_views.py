"""ODL geometries with a panel of its own pose in each view. Their "angle" counts the views."""

from typing import Any

import numpy as np
import odl
from numpy.typing import ArrayLike, NDArray
from odl.applications import tomo

from odl_caol.ct.geometry.cylinder import Cylinder


class RolledPanel(tomo.Detector):
    """The `Cylinder` of some ``vectors``, in their panel's own coordinates."""

    def __init__(self, cuts: odl.RectPartition, vectors: NDArray) -> None:
        super().__init__(cuts, space_ndim=3)
        self._cylinder = Cylinder.of(vectors, *cuts.shape)
        source, centre, across, down = vectors[0]
        frame = np.column_stack([across, np.cross(across, down), -down])
        self._source = np.linalg.solve(frame, source - centre)

    def surface(self, places: Any) -> NDArray:
        """Return the points at ``places``: cells from the middle, and rows above it."""
        cells, rows = np.broadcast_arrays(*places)
        side, depth, _ = self._source
        angles = (cells - side) / self._cylinder.radius
        across = side + self._cylinder.radius * np.sin(angles)
        return np.stack([across, depth * (1 - np.cos(angles)), rows], axis=-1)


class ParallelViews(tomo.Geometry):
    """``vectors`` are ``(views, 4, 3)``. As in all of ODL, the rows count upward on the panel.

    ``axis`` names the axis of the volume along which a column of the panel is expected to lie.
    With ``is_arc``, the panel is rolled around the source.
    """

    def __init__(
        self, vectors: NDArray, cells: int, rows: int, axis: int = 2, is_arc: bool = False
    ) -> None:
        self.vectors, self.axis, half = vectors, np.eye(3)[axis], np.array([cells, rows]) / 2
        views = odl.uniform_partition(-0.5, len(vectors) - 0.5, len(vectors))
        cuts = odl.uniform_partition(-half, half, (cells, rows))
        flat = tomo.Flat2dDetector(cuts, axes=[(1, 0, 0), (0, 0, 1)])
        super().__init__(3, views, RolledPanel(cuts, vectors) if is_arc else flat)

    @property
    def angles(self) -> NDArray:
        """The views' numbers."""
        return self.motion_grid.coord_vectors[0]

    def _of(self, views: ArrayLike) -> NDArray:
        return np.moveaxis(self.vectors[np.rint(views).astype(int)], -2, 0)

    def det_refpoint(self, views: ArrayLike) -> NDArray:
        """Return the panel's centre."""
        return self._of(views)[1]

    def rotation_matrix(self, views: ArrayLike) -> NDArray:
        """Return what takes the panel's own coordinates, which count cells, to mm."""
        _, _, across, down = self._of(views)
        return np.stack([across, np.cross(across, down), -down], axis=-1)

    def det_to_src(self, views: ArrayLike, _: Any = None, normalized: bool = True) -> NDArray:
        """Return the unit vector against the rays."""
        ways = self._of(views)[0]
        return -ways / np.linalg.norm(ways, axis=-1, keepdims=True)


class ConeViews(ParallelViews):
    """Those with a source."""

    def src_position(self, views: ArrayLike) -> NDArray:
        """Return the source."""
        return self._of(views)[0]

    def det_to_src(
        self, views: ArrayLike, places: Any = (0, 0), normalized: bool = True
    ) -> NDArray:
        """Return the vector from a place on the panel to the source."""
        ways = self.src_position(views) - self.det_point_position(views, places)
        return ways / np.linalg.norm(ways, axis=-1, keepdims=True) if normalized else ways
