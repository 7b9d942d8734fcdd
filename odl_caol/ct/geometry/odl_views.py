"""ODL geometries with a flat panel of its own pose in each view. Their "angle" counts the views."""

from typing import Any

import numpy as np
import odl
from numpy.typing import ArrayLike, NDArray
from odl.applications import tomo


class ParallelViews(tomo.Geometry):
    """``vectors`` are ``(views, 4, 3)``. As in all of ODL, the rows count upward on the panel.

    ``axis`` names the axis of the volume along which a column of the panel is expected to lie.
    """

    def __init__(self, vectors: NDArray, cells: int, rows: int, axis: int = 2) -> None:
        self.vectors, self.axis, half = vectors, np.eye(3)[axis], np.array([cells, rows]) / 2
        views = odl.uniform_partition(-0.5, len(vectors) - 0.5, len(vectors))
        cuts = odl.uniform_partition(-half, half, (cells, rows))
        super().__init__(3, views, tomo.Flat2dDetector(cuts, axes=[(1, 0, 0), (0, 0, 1)]))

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
