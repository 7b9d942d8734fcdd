"""A scan in memory, checked and with its unusable rays repaired."""

import math
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from functools import reduce
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odl_caol._checks import one_of, positive, suggestion
from odl_caol._spaces import array_of
from odl_caol.ct.calibration.coarse import CoarseCopies
from odl_caol.ct.data.findings import warn_of
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.data.source import Field, Source
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.grids import ZGrid
from odl_caol.ct.geometry.odl_frame import OdlFrame, rays_of_data, scanner_of
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.ct.loading.settling import check_rows, header_of, mended, settled, with_unknowns_found
from odl_caol.ct.preprocess.centre import sample_of
from odl_caol.ct.preprocess.counts import Readings, read, single
from odl_caol.ct.preprocess.defects import NO_USABLE_RAY
from odl_caol.ct.preprocess.mistakes import check_line_integrals
from odl_caol.kernels.arrays import to_numpy
from odl_caol.storage.arrays import MemoryArray

_SHARED = (
    "row_pitch",
    "axis_tilt",
    "nonnegative",
    "maximum",
    "support",
    "beam_hardening",
    "phase",
    "roll_deg",
    "inputs",
    "layers",
    "image_slices",
    "slice_thickness",
    "axis_offset",
)
# What a scan has worked out, and `dataclasses.replace` must keep.
_DERIVED = ("keystone", "elevation", "automatic", "has_flat", "whole_z_grid")


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Slab):
    """Measured line integrals and all that is needed to reconstruct them.

    Rays that are NaN or infinite, and dead cells, get no weight and one `ScanWarning`. The masked
    rays of a masked array get no weight. Counts and angles in degrees are refused.

    Parameters
    ----------
    sinogram
        ``(views, cells)``, or ``(slices, views, cells)`` for a stack. It is copied.
    geometry
        The scanner: a `ScanGeometry`; or a `ConeGeometry` or `VectorGeometry`, whose rows take the
        place of slices.
    weights
        Inverse variances. By default they are estimated from the sinogram.
    relative_weights
        Whether the weights are known only up to a factor, which is then estimated.
    image_shape, pixel_size
        The image, as a size or ``(rows, columns)``, and mm. By default it covers the scanned field
        at the detector's resolution.
    image_slices, slice_thickness
        For those two, the volume's slices, and mm. By default its voxels are cubes, and it is as
        high as the detector sees at the axis. Both end up in ``z_grid``, which ``layers`` also
        names.
    row_pitch
        The mm between the detector rows of a stack. With it, neighbouring slices are regularized
        together.
    axis_tilt
        The cells by which ``detector_offset`` grows from one slice to the next. The geometry has
        that of the stack's middle. ``detector_offset="auto"`` finds both.
    roll_deg, axis_offset
        As in a scan file. `reconstruct` resamples the views for them, so the sinogram stays as it
        was measured, and ``geometry`` becomes the upright scanner that the views are taken to.
    phase
        For Paganin's filter, a mapping of ``energy_kev``, ``distance`` and ``delta_over_beta``.
    nonnegative
        False allows negative values in the image, as phase contrast needs.
    maximum, support
        The largest value that the image may have, in 1/mm, and a mask of the image's shape that is
        zero where there is no object. The mask of one slice holds for all.
    beam_hardening
        Coefficients ``(c1, c2, ...)``: `reconstruct` takes ``c1 p + c2 p^2 + ...`` for each line
        integral p. With ``"auto"`` it fits them.

    Attributes
    ----------
    findings
        What the warnings said.
    inputs
        The files that the scan was read from.
    frame
        For a scan `from_odl`, where the operator's domain lies.
    """

    _: KW_ONLY
    # Given in any of the forms above, these have their types in `Slab` once the scan is made.
    weights: Any = None
    relative_weights: bool = False
    image_shape: Any = None
    pixel_size: Any = None
    image_slices: int | None = None
    slice_thickness: float | None = None
    roll_deg: Any = None
    phase: Any = None
    support: Any = None
    frame: OdlFrame | None = None

    z_grid: ZGrid | None = field(default=None, init=False)
    layers: InitVar[ZGrid | None] = None
    axis_offset: InitVar[float] = 0.0

    def __post_init__(self, layers: ZGrid | None, axis_offset: float) -> None:
        sinogram = single("the sinogram", self.sinogram)
        _check_shape("the sinogram", sinogram, self.geometry)
        check_line_integrals(sinogram)
        weights = None if self.weights is None else single("weights", self.weights, sinogram.shape)
        fields = {name: getattr(self, name) for name in _SHARED + _DERIVED}
        fields |= {"layers": layers, "axis_offset": axis_offset}
        if self.geometry.centre_is_unknown and self.automatic:  # it is asked for anew
            fields |= {"roll_deg": None, "axis_tilt": 0.0} if "lean" in self.automatic else {}
        readings = Readings(sinogram, weights, self.relative_weights)
        masks = self.sinogram, self.weights
        slab = _prepared(
            readings, masks, self.geometry, self.image_shape, self.pixel_size, **fields
        )
        vars(self).update(
            vars(slab), relative_weights=False, image_slices=None, slice_thickness=None
        )
        warn_of(slab.findings)

    @classmethod
    def from_counts(
        cls,
        counts: ArrayLike,
        geometry: ScanGeometry,
        *,
        photons: float | Literal["auto"] | None = None,
        flat: ArrayLike | None = None,
        flat_after: ArrayLike | None = None,
        dark: ArrayLike | None = None,
        electronic_noise: float = 0.0,
        weights: ArrayLike | None = None,
        image_shape: int | tuple[int, ...] | None = None,
        pixel_size: float | None = None,
        **options: Any,
    ) -> "Scan":
        """Return the scan of detector counts; the weights default to Poisson-Gaussian.

        Parameters
        ----------
        counts
            ``(views, cells)`` or ``(slices, views, cells)``.
        photons
            What air reads, or ``"auto"`` to take that from the rays that miss the object.
        flat, flat_after, dark
            Measured fields, in place of ``photons``; then any unit will do. Each broadcasts
            against the counts, or has frames along the view axis, which are averaged. The flat
            field changes evenly from ``flat`` to ``flat_after`` as the views go by.
        electronic_noise
            The readout's standard deviation, in counts.
        geometry, weights, image_shape, pixel_size, **options
            As for `Scan`.
        """
        if (photons is None) == (flat is None) or (flat is None and flat_after is not None):
            raise ValueError("counts need either photons or flat, and not both")
        for name in options.keys() - _SHARED:
            raise TypeError(f"from_counts has no option {name!r}. {suggestion(name, _SHARED)}")
        values = single("the counts", counts)
        _check_shape("the counts", values, geometry)
        timed = [("flat", flat, -0.5), ("flat_after", flat_after, geometry.views - 0.5)]
        source = Source(
            MemoryArray(values),
            "counts",
            photons=photons if photons in (None, "auto") else positive("photons", photons),
            electronic_noise=electronic_noise,
            weights=None
            if weights is None
            else MemoryArray(single("weights", weights, values.shape)),
            flats=tuple(_field(*one, values.shape) for one in timed if one[1] is not None),
            dark=None if dark is None else _field("dark", dark, 0, values.shape),
        )
        readings, options = read(source, check=True), options | {"has_flat": flat is not None}
        slab = _prepared(readings, (counts, weights), geometry, image_shape, pixel_size, **options)
        warn_of(slab.findings)
        return as_scan(slab)

    @classmethod
    def from_odl(cls, ray_transform: Any, data: Any, weights: Any = None, **options: Any) -> "Scan":
        """Return the scan of an ODL ray transform. Its result's ``element`` lies in that domain.

        Parameters
        ----------
        ray_transform
            ODL's own or ours, in any units: a parallel or fan beam, or in 3-D any path of a flat
            detector.
        data, weights
            The line integrals and their inverse variances, as elements or arrays of its range.
        **options
            As for `Scan`.

        Examples
        --------
        >>> import odl, odl_caol
        >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
        >>> geometry = odl.applications.tomo.parallel_beam_geometry(space, 20)
        >>> operator = odl_caol.ray_transform(space, geometry)
        >>> data = operator(odl.phantom.shepp_logan(space))
        >>> odl_caol.reconstruct(Scan.from_odl(operator, data), "fbp").element in space
        True
        """
        geometry, frame = scanner_of(ray_transform)
        grid, shape = frame.grid, ray_transform.range.shape

        def rays(name: str, values: Any) -> Any:
            values = values if np.ma.isMaskedArray(values) else to_numpy(array_of(values))
            return rays_of_data(name, values, shape)

        given: dict[str, Any] = {"image_shape": grid.shape, "pixel_size": grid.pixel_size}
        if geometry.is_cone:
            given |= {"image_slices": grid.z_grid.count, "slice_thickness": grid.z_grid.thickness}
        if weights is not None:
            given["weights"] = weights if np.isscalar(weights) else rays("weights", weights)
        return cls(rays("data", data), geometry, frame=frame, **given | options)

    def with_offset(self, detector_offset: float | Literal["auto"]) -> "Scan":
        """Return the scan with another centre of rotation, or with the one that its data shows."""
        if self.geometry.is_free:
            raise ValueError("a VectorGeometry has its centre of rotation in its vectors")
        if not isinstance(detector_offset, str):
            return super().with_offset(detector_offset)
        one_of("detector_offset", detector_offset, ["auto"])
        geometry = replace(self.geometry, detector_offset=math.nan)
        marks = {"unknown": frozenset(["roll"]), "automatic": frozenset(["centre", "lean"])}
        scan = self.changed(geometry=geometry, roll_deg=0.0, axis_tilt=0.0, **marks)
        scan = as_scan(
            _holding(self, with_unknowns_found(CoarseCopies.in_memory(scan), sample_of(self)))
        )
        warn_of(scan.findings[len(self.findings) :])
        return scan


del Scan.layers  # the default of the argument would hide the attribute


def _check_shape(name: str, values: NDArray, geometry: ScanGeometry) -> None:
    if not isinstance(geometry, ScanGeometry):
        raise TypeError(
            f"geometry must be an odl_caol.ScanGeometry, got {type(geometry).__name__}. With an "
            "ODL geometry, give its ray transform to Scan.from_odl or to odl_caol.recover."
        )
    expected = (geometry.views, geometry.cells)
    if values.ndim not in (2, 3) or values.shape[-2:] != expected or not values.size:
        raise ValueError(
            f"{name} has the shape {values.shape}, but the geometry has {expected[0]} angles and "
            f"{expected[1]} cells"
        )
    if isinstance(geometry, ConeGeometry | VectorGeometry) and values.shape[:-2] != (
        geometry.rows,
    ):
        raise ValueError(
            f"{name} has the shape {values.shape}, but a cone beam needs (rows, views, cells) = "
            f"{(geometry.rows, *expected)}"
        )


def _field(name: str, values: ArrayLike | None, view: float, shape: tuple[int, ...]) -> Field:
    frames = single(name, values)
    if frames.ndim == len(shape) and frames.shape[-2] != shape[-2]:
        frames = frames.mean(axis=-2, keepdims=True, dtype=np.float64)
    return Field(MemoryArray(single(name, frames, shape)), per_view=True, view=view)


def _prepared(
    readings: Readings,
    maskable: tuple[ArrayLike | None, ...],
    geometry: ScanGeometry,
    *image: Any,
    **fields: Any,
) -> Slab:
    """Return the readings mended, checked, and centred if need be."""
    if masks := [
        np.ma.getmaskarray(np.ma.asarray(one)) for one in maskable if np.ma.is_masked(one)
    ]:
        readings = replace(
            readings, masked=np.broadcast_to(reduce(np.logical_or, masks), readings.sinogram.shape)
        )
    slab = mended(header_of(geometry, image, **fields), readings)
    check_rows(slab, slab.slice_count)
    if not slab.weights.any():
        raise ValueError(f"the data has {NO_USABLE_RAY}")
    return _holding(slab, settled(CoarseCopies.in_memory(slab), sample_of(slab), image, "angles"))


def _holding(scan: Slab, header: Slab) -> Slab:
    return header.changed(sinogram=scan.sinogram, weights=scan.weights)


def as_scan(slab: Slab) -> Scan:
    """Return a slab that has been through the same steps as a scan."""
    scan = object.__new__(Scan)
    vars(scan).update(vars(slab), relative_weights=False)
    return scan
