"""A detector whose rows are arcs around the source, as a flat panel that is rolled up."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

WIDEST_ANGLE = np.radians(80)
RIGID = 1e-3  # cells


@dataclass(frozen=True)
class Cylinder:
    """It touches the panel's plane at ``cell``, and its source is level with ``row``.

    Its ``radius`` counts cells. Places on the plane count as those on the detector do.
    """

    radius: float
    cell: float
    row: float

    @classmethod
    def of(cls, poses: NDArray, cells: int, rows: int) -> "Cylinder":
        """Return that of ``(views, 4, 3)`` ``poses``, for a panel of ``rows`` x ``cells``."""
        source, centre, across, down = poses.swapaxes(0, 1)
        pitch = np.linalg.norm(across, axis=1)
        if abs(down[:, :2]).max() + abs(across[:, 2]).max() > 1e-9 * pitch.max():
            raise ValueError("a cylinder's axis must lie along z, with no roll_deg or lean_deg")
        way = source - centre
        cell = np.vecdot(way, across) / pitch**2
        radius = np.linalg.norm((way - cell[:, None] * across)[:, :2], axis=1) / pitch
        each = np.array([radius, cell + (cells - 1) / 2, way[:, 2] / down[:, 2] + (rows - 1) / 2])
        if np.ptp(each, axis=1).max() > RIGID:
            raise ValueError("a cylinder must move rigidly with its source, in all views")
        cylinder = cls(*each.mean(axis=1).tolist())
        if abs(cylinder.fan_angles([0, cells])).max() > WIDEST_ANGLE:
            raise ValueError("the cylinder's fan is over 160 degrees wide. Are all lengths in mm?")
        return cylinder

    def fan_angles(self, cells: ArrayLike) -> NDArray:
        """Return the angles of ``cells`` from the ray that is square to the plane."""
        return np.subtract(cells, self.cell) / self.radius

    def on_plane(self, cells: ArrayLike, rows: ArrayLike) -> tuple[NDArray, NDArray]:
        """Return where the rays to these ``cells`` and ``rows`` meet the plane."""
        angles = self.fan_angles(cells)
        drops = np.subtract(rows, self.row) / np.cos(angles)
        return self.cell + self.radius * np.tan(angles), self.row + drops

    def from_plane(self, cells: NDArray, rows: NDArray) -> tuple[NDArray, NDArray]:
        """Undo `on_plane`."""
        angles = np.arctan((cells - self.cell) / self.radius)
        return self.cell + self.radius * angles, self.row + (rows - self.row) * np.cos(angles)
