"""The geometry of 2-D scanners."""

import math
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import odl
from numpy.typing import ArrayLike, NDArray
from odl.applications import tomo

from odl_caol._checks import finite, one_of, positive, whole
from odl_caol._display import Shown
from odl_caol.ct.geometry.grids import Grid

DETECTORS = ("flat", "arc", "parallel")
TURN = 2 * math.pi

SCANNERS: dict[str, dict[str, Any]] = {
    "ge-lightspeed": {
        "detector": "arc",
        "cells": 888,
        "detector_pitch": 1.0239,
        "detector_offset": 1.25,
        "source_to_center": 541.0,
        "source_to_detector": 949.075,
    },
    "flat": {
        "detector": "flat",
        "cells": 888,
        "detector_pitch": 1.1,
        "source_to_center": 541.0,
        "source_to_detector": 949.075,
    },
    "parallel": {"detector": "parallel", "cells": 888, "detector_pitch": 0.58},
}


@dataclass(frozen=True, eq=False, repr=False)
class ScanGeometry(Shown):
    """A 2-D scanner. Lengths are mm, and ``angles`` are radians in any order.

    At the angle b the source is at ``source_to_center * (sin b, -cos b)``. Cell i lies at
    ``(i - (cells - 1) / 2 - detector_offset) * detector_pitch`` along ``(cos b, sin b)``, or along
    its negative if ``detector_reversed``. On an ``"arc"`` detector that is arc length around the
    source. A ``"parallel"`` one needs no distances. With ``detector_offset="auto"``, a `Scan`
    finds the centre of rotation in its data.
    """

    _detectors: ClassVar[tuple[str, ...]] = DETECTORS
    is_cone: ClassVar[bool] = False
    is_free: ClassVar[bool] = False  # whether the views lie on any path, and keep their order
    detector: str
    _: KW_ONLY
    angles: NDArray
    cells: int
    detector_pitch: float
    source_to_center: float = math.inf
    source_to_detector: float = math.inf
    detector_offset: float = 0.0
    detector_reversed: bool = False

    def __post_init__(self) -> None:
        one_of("detector", self.detector, self._detectors)
        angles = finite("angles", self.angles, real=True).astype(np.float64)
        if angles.ndim != 1 or angles.size == 0:
            raise ValueError(f"angles must be a list of numbers, got the shape {angles.shape}")
        object.__setattr__(self, "angles", angles)
        for field in fields(self):  # a NumPy scalar would turn single precision into double
            if isinstance(value := getattr(self, field.name), np.generic):
                object.__setattr__(self, field.name, value.item())
        whole("cells", self.cells, 2)
        positive("detector_pitch", self.detector_pitch)
        if isinstance(self.detector_offset, str):
            one_of("detector_offset", self.detector_offset.strip().lower(), ["auto"])
            object.__setattr__(self, "detector_offset", math.nan)
        if abs(self.detector_offset) >= self.cells / 2:
            raise ValueError(
                f"detector_offset = {self.detector_offset} puts the rotation axis outside the "
                f"{self.cells} cells"
            )
        if self.detector == "parallel":
            return
        for name in ("source_to_center", "source_to_detector"):
            if getattr(self, name) == math.inf:
                raise ValueError(f"a {self.detector} detector needs {name}")
            positive(name, getattr(self, name))
        if self.source_to_detector < self.source_to_center:
            raise ValueError(
                f"source_to_detector = {self.source_to_detector} is less than source_to_center = "
                f"{self.source_to_center}; it is measured from the source, not from the centre"
            )
        if self.centre_is_unknown:
            return
        widest = math.degrees(np.abs(self.fan_angles).max())
        if widest > 80:
            raise ValueError(
                f"detector_pitch = {self.detector_pitch} and source_to_detector = "
                f"{self.source_to_detector} give a fan of {2 * widest:.0f} degrees. Are both in mm?"
            )

    def __repr__(self) -> str:
        rows, degrees = f"{self.rows} x " if hasattr(self, "rows") else "", np.degrees(self.angles)
        span = f" from {degrees.min():.4g} to {degrees.max():.4g} degrees" * (not self.is_free)
        cells = f"{rows}{self.cells} cells of {self.detector_pitch:.4g} mm"
        return f"{type(self).__name__}({self.detector}, {self.views} views{span}, {cells})"

    @property
    def views(self) -> int:
        """The number of views."""
        return len(self.angles)

    @property
    def is_leaning(self) -> bool:
        """Whether most views look from above or from below, as in laminography."""
        return False

    @property
    def views_per_point(self) -> int:
        """How many views see a point of the object."""
        return self.views

    def view_order(self) -> NDArray:
        """Return the views as they follow each other: on a circle, by their angles."""
        return np.arange(self.views) if self.is_free else np.argsort(self.angles, kind="stable")

    @property
    def centre_is_unknown(self) -> bool:
        """Whether ``detector_offset`` is ``"auto"``, which is kept as NaN until a scan sets it."""
        return math.isnan(self.detector_offset)

    @property
    def positions(self) -> NDArray:
        """Each cell's position along ``(cos b, sin b)``."""
        self._require_centre()
        index = np.arange(self.cells) - (self.cells - 1) / 2 - self.detector_offset
        return index * (-self.detector_pitch if self.detector_reversed else self.detector_pitch)

    @property
    def fan_angles(self) -> NDArray:
        """Each cell's angle from the central ray."""
        if self.detector == "parallel":
            return np.zeros(self.cells)
        ratio = self.positions / self.source_to_detector
        return ratio if self.detector == "arc" else np.arctan(ratio)

    @property
    def ray_distances(self) -> NDArray:
        """The signed distance of each cell's ray from the rotation axis."""
        if self.detector == "parallel":
            return self.positions
        return self.source_to_center * np.sin(self.fan_angles)

    @property
    def resolution(self) -> float:
        """The width of a cell at the rotation axis."""
        if self.detector == "parallel":
            return self.detector_pitch
        return self.detector_pitch * self.source_to_center / self.source_to_detector

    @property
    def field_radius(self) -> float:
        """The radius of the scanned field."""
        return float(np.abs(self.ray_distances).max()) + self.resolution / 2

    def _require_centre(self) -> None:
        if self.centre_is_unknown:
            raise ValueError('detector_offset = "auto" needs data: take the geometry of a Scan')

    def with_angles(self, angles: NDArray) -> Self:
        """Return the same scanner at other angles."""
        return replace(self, angles=angles)

    def take(self, views: slice | ArrayLike) -> Self:
        """Return the scanner with some of its views, chosen as the entries of an array are."""
        return self.with_angles(np.atleast_1d(self.angles[views]))  # type: ignore[index]

    def with_rows(self, first: int, stop: int) -> Self:
        """Return the scanner with only these rows of its detector. A stack's rows are all alike."""
        return self

    @property
    def mid_plane(self) -> "ScanGeometry":
        """The 2-D scanner in the plane of the source."""
        return self

    def rows_seeing(self, box: Grid) -> range:
        """Return the rows whose rays meet a part of the image. In a stack, each slice has one."""
        return range(box.z_grid.first, box.z_grid.first + box.z_grid.count)

    def vectors(self) -> NDArray:
        """Return twelve numbers a view, which are four vectors (x, y, z) in mm.

        They are the source or the direction of parallel rays, the detector's centre, the step from
        a cell to the next, and that from a row to the next. An arc is unrolled onto the plane that
        touches it at the central ray.

        Examples
        --------
        >>> ScanGeometry("parallel", angles=[0.0], cells=4, detector_pitch=2.0).vectors()[0, 6:]
        array([ 2.,  0.,  0.,  0.,  0., -2.])
        """
        cos, sin, zeros = np.cos(self.angles), np.sin(self.angles), np.zeros(self.views)
        across, along = np.column_stack([cos, sin, zeros]), np.column_stack([-sin, cos, zeros])
        source, centre = along, self.positions.mean() * across
        if self.detector != "parallel":
            source = -self.source_to_center * along
            centre += source + self.source_to_detector * along
        down = np.column_stack([zeros, zeros, zeros - self.detector_pitch])
        return np.hstack([source, centre, np.diff(self.positions[:2]) * across, down])

    def unreversed(self) -> Self:
        """Return the same scanner with its cells counted along ``(cos b, sin b)``."""
        if not self.detector_reversed:
            return self
        return replace(self, detector_reversed=False, detector_offset=-self.detector_offset)

    def to_odl(self) -> Any:
        """Return the ODL geometry, whose sinograms are indexed [view, cell] like ours."""
        self._require_centre()
        if (np.diff(self.angles) <= 0).any():
            raise ValueError("ODL needs increasing angles: take the geometry of scan.in_order()")
        if self.views == 1:
            angles = odl.uniform_partition(self.angles[0] - 0.5, self.angles[0] + 0.5, 1)
        else:
            angles = odl.nonuniform_partition(self.angles)
        unit = self.detector_pitch / (self.source_to_detector if self.detector == "arc" else 1)
        low, high = (np.array([-1, 1]) * self.cells / 2 - self.detector_offset) * unit
        cells = odl.uniform_partition(low, high, self.cells)
        axis = (-1.0 if self.detector_reversed else 1.0, 0.0)
        if self.detector == "parallel":
            return tomo.Parallel2dGeometry(angles, cells, det_axis_init=axis)
        if self.detector == "arc" and self.detector_reversed:
            raise ValueError("ODL cannot hold a reversed arc: take the geometry of scan.in_order()")
        return tomo.FanBeamGeometry(
            angles,
            cells,
            src_radius=self.source_to_center,
            det_radius=self.source_to_detector - self.source_to_center,
            det_curvature_radius=self.source_to_detector if self.detector == "arc" else None,
            det_axis_init=axis,
        )


def scanner_geometry(name: str = "ge-lightspeed", views: int = 984) -> ScanGeometry:
    """Return ``"ge-lightspeed"``, or a ``"flat"`` or ``"parallel"`` scanner of its size.

    The views are spread over a full turn, or over half a turn for parallel rays.
    """
    settings = SCANNERS[one_of("scanner", name, SCANNERS)]
    span = math.pi if settings["detector"] == "parallel" else TURN
    return ScanGeometry(angles=np.arange(whole("views", views)) * span / views, **settings)
