"""Some slices of a scan, in memory and as they are."""

import copy
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odl_caol._checks import positive, whole
from odl_caol._display import Shown
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.support import Support
from odl_caol.ct.data.surroundings import Surroundings
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.grids import ONE_SLICE, Grid, ZGrid
from odl_caol.ct.geometry.scanner import TURN, ScanGeometry
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.kernels.arrays import quantiles

FLAT_PLATE = 1.5  # an image's width over its height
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


@dataclass(frozen=True)
class Panel:
    """What the other rows of a volume tell of one row."""

    value_range: float  # of a typical row, so that a row of air is not judged by its own noise
    scatter: float = 0.0  # of the cells' offsets


@dataclass(frozen=True)
class FileCells:
    """How a scan's cells lie among those of its file, which a crop and binning change."""

    middle: float  # the file's cell that a detector_offset of 0 puts the axis on
    first: int = 0
    step: int = 1


class Appearance(NamedTuple):
    """How an image looks, in pixels and over its object's attenuation."""

    # The median over its edges of their squared curvature over their squared slope. It is near 1
    # for edges that are sharper than a pixel, and near 0.4 for those of a clinical CT.
    sharpness: float
    detail: float  # its total variation over its mass, which is large for walls and texture
    contrast: float  # the mean of its values weighted by their squares, which is large for metal


class Traits(NamedTuple):
    """What a volume shows of its object, where a row of the detector cannot."""

    attenuation: float
    appearance: Appearance


class Phase(NamedTuple):
    """What Paganin's filter needs. ``distance`` is the mm from the object to the detector."""

    energy_kev: float
    distance: float
    delta_over_beta: float


@dataclass(frozen=True, eq=False, repr=False)
class Slab(Shown):
    """Line integrals, their weights, the scanner, and the image that is wanted.

    It checks and repairs nothing. `Scan` does, and describes the fields.
    """

    sinogram: NDArray
    geometry: ScanGeometry
    _: KW_ONLY
    weights: NDArray
    image_shape: tuple[int, ...]
    pixel_size: float
    row_pitch: float | None = None
    axis_tilt: float = 0.0
    nonnegative: bool = True
    maximum: float | None = None
    support: Support | None = None
    beam_hardening: tuple[float, ...] | Literal["auto"] = ()
    phase: Phase | None = None
    # A rolled panel has the axis_tilt that goes with it, so that each row knows its own centre.
    roll_deg: float = 0.0
    # With the axis beside the central ray, a ray at u mm meets the panel at u / (1 - keystone u).
    keystone: float = 0.0
    # The height of a stack's middle on the detector, in mm. A cone's geometry has its own.
    elevation: float = 0.0
    # The keys that are "auto", but for the centre: those still to be found, and all that were.
    unknown: frozenset[str] = frozenset()
    automatic: frozenset[str] = frozenset()
    has_flat: bool = False
    is_levelled: bool = False  # by an estimated flat field
    file_cells: FileCells | None = None
    # The slices of a volume that is solved as one, and the row that sets its parameters.
    z_grid: ZGrid | None = None
    typical_row: "Slab | None" = None
    surroundings: Surroundings | None = None
    # On a free path: all slices, if only some are wanted, and what all slabs take the object for.
    whole_z_grid: ZGrid | None = None
    traits: Traits | None = None
    # Whether the weights were given, scaled to the data's noise, or fitted to it.
    noise_model: Literal["given", "relative", "fitted"] = "given"
    # For each cell, the variance of an unknown offset that all its rays share.
    offset_variances: NDArray | None = None
    panel: Panel | None = None
    was_reversed: bool = False
    findings: tuple[Finding, ...] = ()
    inputs: tuple[Path, ...] = ()

    def __repr__(self) -> str:
        shape = (self.volume_slices,) * self.is_stack + tuple(self.image_shape)
        image = f"{' x '.join(map(str, shape))} pixels of {self.pixel_size:.4g} mm"
        return f"{type(self).__name__}({self.geometry!r}, for {image})"

    def changed(self, **changes: object) -> Self:
        """Return a copy with other fields, which are taken as they are."""
        for name in changes.keys() - vars(self).keys():
            raise TypeError(f"a scan has no field {name!r}")
        slab = copy.copy(self)
        vars(slab).update(changes)
        return slab

    @property
    def is_stack(self) -> bool:
        """Whether the sinogram has a slice axis."""
        return self.sinogram.ndim == 3

    @property
    def slice_count(self) -> int:
        """The number of the sinogram's slices, which are the detector's rows."""
        return len(self.sinogram) if self.is_stack else 1

    @property
    def row_name(self) -> str:
        """What a message calls a row of the detector."""
        return "row" if self.geometry.is_cone else "slice"

    @property
    def volume_slices(self) -> int:
        """The number of the image's slices."""
        return self.z_grid.count if self.z_grid else self.slice_count

    @property
    def grid(self) -> Grid:
        """The image's grid."""
        return Grid(self.image_shape, self.pixel_size, self.z_grid or ONE_SLICE)

    @property
    def is_plate(self) -> bool:
        """Whether a flat image is seen from above or below, so that rays cross all its slices."""
        z_grid = self.whole_z_grid or self.grid.z_grid
        width = max(self.image_shape) * self.pixel_size
        return self.geometry.is_leaning and FLAT_PLATE * z_grid.count * z_grid.thickness < width

    def unbounded(self) -> Self:
        """Return the scan without the bounds that its user gave, but for that at zero."""
        return self.changed(maximum=None, support=None)

    @property
    def value_range(self) -> float:
        """The range of the line integrals, but for a few outliers, or at least its panel's."""
        sample = self.sinogram[..., :: -(-self.geometry.views // 32), :]
        own = float(np.ptp(quantiles(sample.ravel(), 0.01, 0.995)))
        return max(own, self.panel.value_range) if own and self.panel else own

    # The released names.
    height = value_range
    layers = property(lambda self: self.z_grid)

    def cell_numbers(self, cells: NDArray) -> list[int]:
        """Return cells as the file counts them. Of joined cells, that is the first."""
        cells = self.geometry.cells - 1 - cells if self.was_reversed else cells
        return sorted((self.in_file.first + self.in_file.step * cells).tolist())

    @property
    def in_file(self) -> FileCells:
        """Where the cells lie in the file."""
        return self.file_cells or FileCells((self.geometry.cells - 1) / 2)

    @property
    def file_offset(self) -> float:
        """The ``detector_offset`` that a scan file would state, for all of its own cells."""
        offset = self.upright_offset if self.roll_deg else self.geometry.detector_offset
        edge = self.geometry.cells / 2 + (-offset if self.was_reversed else offset)
        return self.in_file.first + self.in_file.step * edge - 0.5 - self.in_file.middle

    @property
    def row_step(self) -> float:
        """The mm between the detector's rows. If they are not known, cells are taken as square."""
        geometry = self.geometry
        if isinstance(geometry, ConeGeometry | VectorGeometry):
            return geometry.row_pitch
        return self.row_pitch or geometry.detector_pitch

    @property
    def middle_height(self) -> float:
        """The mm by which the middle of the rows lies above the central ray."""
        geometry = self.geometry
        if isinstance(geometry, ConeGeometry):
            return geometry.row_offset * geometry.row_pitch
        return self.elevation

    @property
    def heights(self) -> NDArray:
        """The mm by which each row lies above the central ray."""
        below = np.arange(self.slice_count) - (self.slice_count - 1) / 2
        return self.middle_height - below * self.row_step

    @property
    def upright_offset(self) -> float:
        """The ``detector_offset`` at the height of the central ray."""
        return self.geometry.detector_offset + self.axis_tilt * self.middle_height / self.row_step

    def rolled(self, roll_deg: float, upright_offset: float) -> Self:
        """Return the scan with its panel turned about the central ray."""
        tilt = -math.tan(math.radians(roll_deg)) * self.row_step / self.geometry.detector_pitch
        offset = upright_offset - tilt * self.middle_height / self.row_step
        geometry = replace(self.geometry, detector_offset=offset)
        return self.changed(geometry=geometry, axis_tilt=tilt + 0.0, roll_deg=roll_deg)

    @property
    def tilt_as_roll(self) -> float:
        """The degrees of roll that make the axis lean by ``axis_tilt``."""
        slope = self.axis_tilt * self.geometry.detector_pitch / self.row_step
        return -math.degrees(math.atan(slope))

    @property
    def row_spacing(self) -> float | None:
        """The mm between the rows' rays at the rotation axis, if the rows' pitch is known."""
        geometry = self.geometry
        if not (geometry.is_cone or self.row_pitch):
            return None
        return self.row_step * geometry.resolution / geometry.detector_pitch

    @property
    def slice_spacing(self) -> float | None:
        """The mm between the image's slices, if that is known."""
        return self.z_grid.thickness if self.z_grid else self.row_spacing

    @property
    def centre_z(self) -> float:
        """The z of the image's middle. Rows of an unknown pitch are taken as a pixel apart."""
        if self.z_grid:
            return self.z_grid.centre
        return self.elevation * (self.row_spacing or self.pixel_size) / self.row_step

    @property
    def rows_per_slice(self) -> float:
        """How many rows see one slice of the image."""
        return (self.slice_spacing or 1) / (self.row_spacing or self.slice_spacing or 1)

    def slices(self) -> list[Self]:
        """Return a 2-D scan for each row. In a cone, that holds only near the mid-plane."""
        if not self.is_stack:
            return [self]
        flat = self.changed(z_grid=None, typical_row=None, geometry=self.geometry.mid_plane)
        variances = self.offset_variances
        return [
            flat.centred_on(index, index + 1, self.slice_count).changed(
                sinogram=self.sinogram[index],
                weights=self.weights[index],
                offset_variances=None if variances is None else variances[index],
                elevation=height,
            )
            for index, height in enumerate(self.heights[: len(self.sinogram)].tolist())
        ]

    def stacked(self) -> Self:
        """Return the scan as the methods take it: ``(rows, views, cells)``, with a typical row."""
        if self.is_stack:
            return self
        variances = None if self.offset_variances is None else self.offset_variances[None]
        rays = {"sinogram": self.sinogram[None], "weights": self.weights[None]}
        return self.changed(**rays, offset_variances=variances, typical_row=self)

    def centred_on(self, first: int, stop: int, count: int) -> Self:
        """Return the slab with the geometry of the rows ``first:stop``, of ``count`` in all."""
        geometry = self.geometry.with_rows(first, stop)
        if self.axis_tilt:
            shift = self.axis_tilt * (first + stop - count) / 2
            geometry = replace(geometry, detector_offset=geometry.detector_offset + shift)
        elevation = self.elevation - self.row_step * (first + stop - count) / 2
        return self.changed(geometry=geometry, elevation=elevation)

    def with_offset(self, detector_offset: float) -> Self:
        """Return the scan with another centre of rotation, the same for all slices."""
        geometry = replace(self.geometry, detector_offset=detector_offset)
        return self.changed(geometry=geometry, axis_tilt=0.0, roll_deg=0.0, automatic=frozenset())

    def with_free_offsets(self, variances: NDArray) -> Self:
        """Return the scan with `offset_variances` of at least these."""
        known = self.offset_variances
        return self.changed(offset_variances=variances if known is None else variances.clip(known))

    def with_finding(self, kind: str, message: str, **changes: object) -> Self:
        """Return a changed copy that has one more finding."""
        return self.changed(findings=(*self.findings, Finding(kind, message)), **changes)

    def take(self, views: ArrayLike) -> Self:
        """Return some of the views."""
        views = np.asarray(views)
        rays = {"sinogram": self.sinogram[..., views, :], "weights": self.weights[..., views, :]}
        return self.changed(**rays, geometry=self.geometry.take(views))

    def every_nth_view(self, step: int) -> Self:
        """Return every ``step``-th view, counted from the smallest angle, or along a free path."""
        return self.take(self.geometry.view_order()[:: whole("the view step", step)])

    def thinned(self, views: NDArray, row: "Slab") -> Self:
        """Return some of the views, with a typical row that has as few."""
        if self.geometry.is_free:  # the row may be that of a longer path
            share = row.geometry.views_per_point / row.geometry.views * len(views)
            geometry = replace(row.geometry, seen_share=share / self.geometry.views)  # type: ignore[call-arg]
            return self.take(views).changed(typical_row=row.changed(geometry=geometry))
        return self.take(views).changed(typical_row=row.take(views))

    def in_order(self) -> Self:
        """Return the same scan with increasing angles in one turn, and cells not reversed.

        Repeated views are merged into their weighted mean, which keeps the least-squares fit. A
        free path stays as it is.
        """
        if self.geometry.is_free:
            return self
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
        sign = -1 if geometry.detector_reversed else 1
        return self.changed(
            **{name: sign * getattr(self, name) for name in ("axis_tilt", "roll_deg", "keystone")},
            sinogram=np.ascontiguousarray(sinogram),
            weights=np.ascontiguousarray(weights),
            geometry=geometry.unreversed(),
            was_reversed=self.was_reversed != geometry.detector_reversed,
        )
