"""Some slices of a scan, in memory and as they are."""

import copy
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from odl_caol._checks import positive, whole
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.scanner import TURN, ScanGeometry

SAME_ANGLE = 1e-5  # radians; above the rounding of angles stored in single precision


def image_grid(
    geometry: ScanGeometry, shape: int | Sequence[int] | None, pixel_size: float | None
) -> Grid:
    """Return the grid that was asked for; by default the scanned field at the cells' width."""
    width, sizes = 2 * geometry.field_radius, None
    if shape is not None:
        given = np.ravel(shape).tolist() * (2 if np.ndim(shape) == 0 else 1)
        if len(given) != 2:
            raise ValueError(f"the image size must be one number or two, got {shape!r}")
        sizes = tuple(whole("the image size", size) for size in given)
    if pixel_size is not None:
        pixel_size = positive("pixel_size", pixel_size)
    else:
        pixel_size = width / max(sizes) if sizes else geometry.resolution
    return Grid(sizes or (math.ceil(width / pixel_size - 1e-6),) * 2, pixel_size)


@dataclass(frozen=True, eq=False)
class Slab:
    """Line integrals, their weights, the scanner, and the image that is wanted.

    It checks and repairs nothing. `Scan` does, and describes the fields.
    """

    sinogram: NDArray
    geometry: ScanGeometry
    _: KW_ONLY
    weights: NDArray = field(repr=False)
    image_shape: tuple[int, ...]
    pixel_size: float
    row_pitch: float | None = None
    findings: tuple[Finding, ...] = field(default=(), repr=False)
    inputs: tuple[Path, ...] = field(default=(), repr=False)

    def changed(self, **changes: object) -> Self:
        """Return a copy with other fields, which are taken as they are."""
        slab = copy.copy(self)
        vars(slab).update(changes)
        return slab

    @property
    def is_stack(self) -> bool:
        """Whether the sinogram has a slice axis."""
        return self.sinogram.ndim == 3

    @property
    def slice_count(self) -> int:
        """The number of slices."""
        return len(self.sinogram) if self.is_stack else 1

    @property
    def grid(self) -> Grid:
        """The image's grid."""
        return Grid(self.image_shape, self.pixel_size)

    @property
    def slice_spacing(self) -> float | None:
        """The mm between slices at the rotation axis, if the rows' pitch is known."""
        geometry = self.geometry
        return self.row_pitch and self.row_pitch * geometry.resolution / geometry.detector_pitch

    def slices(self) -> list[Self]:
        """Return a scan for each slice."""
        if not self.is_stack:
            return [self]
        pairs = zip(self.sinogram, self.weights, strict=True)
        return [self.changed(sinogram=sinogram, weights=weights) for sinogram, weights in pairs]

    def with_offset(self, detector_offset: float) -> Self:
        """Return the scan with another centre of rotation."""
        return self.changed(geometry=replace(self.geometry, detector_offset=detector_offset))

    def every_nth_view(self, step: int) -> Self:
        """Return every ``step``-th view, counted from the smallest angle."""
        kept = np.argsort(self.geometry.angles, kind="stable")[:: whole("the view step", step)]
        return self.changed(
            sinogram=self.sinogram[..., kept, :],
            weights=self.weights[..., kept, :],
            geometry=self.geometry.with_angles(self.geometry.angles[kept]),
        )

    def in_order(self) -> Self:
        """Return the same scan with increasing angles in one turn, and cells not reversed.

        Repeated views are merged into their weighted mean, which keeps the least-squares fit.
        """
        angles = (self.geometry.angles + SAME_ANGLE) % TURN - SAME_ANGLE
        order = np.argsort(angles, kind="stable")
        sinogram, weights = self.sinogram[..., order, :], self.weights[..., order, :]
        starts = np.flatnonzero(np.diff(angles[order], prepend=-1) > SAME_ANGLE)
        if len(starts) < len(order):
            shares = weights.astype(np.float64) + 1e-12 * weights.max()
            sums, totals, weights = (
                np.add.reduceat(values, starts, axis=-2)
                for values in (shares * sinogram, shares, weights)
            )
            sinogram = (sums / totals).astype(np.float32)
        geometry = self.geometry.with_angles(angles[order][starts])
        if geometry.detector_reversed:
            sinogram, weights = sinogram[..., ::-1], weights[..., ::-1]
        return self.changed(
            sinogram=np.ascontiguousarray(sinogram),
            weights=np.ascontiguousarray(weights),
            geometry=geometry.unreversed(),
        )
