"""What must agree across a scan's slices, found once from a sample of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odl_caol._activity import activity
from odl_caol._checks import finite, one_of, positive, whole
from odl_caol.ct.calibration.alignment import aligned
from odl_caol.ct.calibration.coarse import CoarseCopies
from odl_caol.ct.data.findings import Finding, listed, summary
from odl_caol.ct.data.slab import FileCells, Phase, Slab, image_grid
from odl_caol.ct.data.support import Support
from odl_caol.ct.geometry.axis_offset import axis_shadow, beside_the_central_ray
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.coverage import is_half_fan
from odl_caol.ct.geometry.grids import ZGrid
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.ct.preprocess.air import with_air_at_zero
from odl_caol.ct.preprocess.centre import centred
from odl_caol.ct.preprocess.counts import Readings
from odl_caol.ct.preprocess.defects import NO_USABLE_RAY, mend
from odl_caol.ct.preprocess.mistakes import check_angle_units

SATURATED_SHARE = 0.002
MOST_SLICES = 200_000
STEEPEST_ROLL = 45  # degrees
# The size and the pixel size that were asked for.
ImageRequest = tuple[int | Sequence[int] | None, float | None]


def _with_z_grid(header: Slab, count: int | None, thickness: float | None) -> Slab:
    """Give a cone beam its volume: by default, of cubes, as high as the rows reach at the axis."""
    geometry, known = header.geometry, header.z_grid
    if not isinstance(geometry, ConeGeometry | VectorGeometry):
        if count is not None or thickness is not None:
            raise ValueError('the slices of the image, and their thickness, need detector = "cone"')
        return header
    if header.row_pitch is not None:
        raise ValueError("a cone beam has its row_pitch in its geometry")
    if known is not None and count is None and thickness is None:
        return header
    if thickness is None:
        thickness = known.thickness if known else header.pixel_size
    thickness = positive("slice_thickness", thickness)
    if count is None:
        count = max(1, math.ceil(geometry.seen_height / thickness - 1e-6))
    if whole("the image's slices", count) > MOST_SLICES:
        raise ValueError(
            f"image.slices and image.slice_thickness = {thickness:g} make {count:,} slices from "
            f"{geometry.rows} rows. Is the thickness in mm?"
        )
    return header.changed(z_grid=ZGrid(count, thickness))


def _is_auto(name: str, value: object) -> bool:
    return isinstance(value, str) and bool(one_of(name, value.strip().lower(), ["auto"]))


def _checked(header: Slab) -> Slab:
    """Return a header with its user's values in their own types."""
    curve, phase = header.beam_hardening, header.phase
    if _is_auto("beam_hardening", curve):
        curve = "auto"
    else:
        curve = tuple(finite("beam_hardening", curve, real=True).ravel().tolist())
    if isinstance(phase, Mapping):
        if phase.keys() != set(Phase._fields):
            raise ValueError(f"phase needs the keys {listed(Phase._fields)}, got {listed(phase)}")
        phase = Phase(**phase)
    if phase is not None:
        phase = Phase(*(positive(*pair) for pair in zip(Phase._fields, Phase(*phase), strict=True)))
    if header.row_pitch is not None:
        positive("row_pitch", header.row_pitch)
    if curve == "auto" and header.geometry.is_free:
        raise ValueError('beam_hardening = "auto" needs a circular scan: give the coefficients')
    tilt = float(finite("axis_tilt", header.axis_tilt, real=True))
    top = None if header.maximum is None else positive("maximum", header.maximum)
    return header.changed(axis_tilt=tilt, beam_hardening=curve, phase=phase, maximum=top)


def _with_roll(header: Slab, roll_deg: float | str | None, axis_offset: float) -> Slab:
    """Return a header with its panel's pose, or with what is unknown of that marked."""
    geometry, unknown, automatic = header.geometry, set(header.unknown), set(header.automatic)
    if geometry.is_free and (roll_deg or axis_offset or header.axis_tilt):
        raise ValueError("a VectorGeometry has its roll, tilt and offsets in its vectors")
    automatic |= {"centre"} if geometry.centre_is_unknown else set()
    if _is_auto("roll_deg", roll_deg):
        unknown, roll_deg = unknown | {"roll"}, 0.0
    elif roll_deg is None and geometry.centre_is_unknown:
        unknown, automatic = unknown | {"roll"}, automatic | {"lean"}
    roll = float(finite("roll_deg", roll_deg or 0.0, real=True))
    if abs(roll) > STEEPEST_ROLL:
        raise ValueError(
            f"roll_deg = {roll:g} is past {STEEPEST_ROLL}: exchange rows and cells in data.axes"
        )
    header = header.changed(
        unknown=frozenset(unknown), automatic=frozenset(automatic), roll_deg=roll
    )
    if axis_offset:
        side = float(finite("axis_offset", axis_offset, real=True))
        turned, keystone = beside_the_central_ray(geometry, side, roll)
        cells = FileCells(header.in_file.middle + axis_shadow(geometry, side, roll)[0])
        header = header.changed(geometry=turned, keystone=keystone, file_cells=cells)
    if roll and not header.axis_tilt:
        return header.rolled(roll, header.geometry.detector_offset)
    if roll and not math.isclose(header.tilt_as_roll, roll, abs_tol=1e-6):
        raise ValueError("give roll_deg or axis_tilt, and not both")
    return header


def header_of(
    geometry: ScanGeometry,
    image: ImageRequest,
    image_slices: int | None = None,
    slice_thickness: float | None = None,
    layers: ZGrid | None = None,
    roll_deg: float | str | None = None,
    axis_offset: float = 0.0,
    support: Support | ArrayLike | None = None,
    **fields: object,
) -> Slab:
    """Return a stack of no slices, which stands for all that a scan's slices share."""
    empty, unknown = np.empty((0, geometry.views, geometry.cells), "f4"), set[str]()
    if isinstance(geometry, ConeGeometry) and math.isnan(geometry.row_offset):
        geometry = replace(geometry, row_offset=0.0)
        unknown = {"row_offset"} if image_slices or layers else {"row_offset", "slices"}
    header = Slab(empty, geometry, weights=empty, image_shape=(), pixel_size=0.0)
    header = _checked(header.changed(**fields, z_grid=layers, unknown=frozenset(unknown)))
    header = _with_grid(_with_roll(header, roll_deg, axis_offset), image)
    header = _with_z_grid(header, image_slices, slice_thickness)
    if support is not None and not isinstance(support, Support):
        support = Support.of(support, header.grid)
    return header.changed(support=support)


def _with_grid(header: Slab, image: ImageRequest) -> Slab:
    geometry = header.geometry
    known = replace(geometry, detector_offset=0.0) if geometry.centre_is_unknown else geometry
    grid = image_grid(known, *image)
    return header.changed(image_shape=grid.shape, pixel_size=grid.pixel_size)


def check_rows(header: Slab, rows: int) -> None:
    """Refuse what needs neighbouring rows, if a scan of so many has none."""
    is_rolled = header.roll_deg or "roll" in header.unknown - (
        {"roll"} if "lean" in header.automatic else set()
    )
    if is_rolled and (rows == 1 or header.row_spacing is None):
        raise ValueError("roll_deg needs a cone beam, or a stack with a row_pitch")
    if header.phase and rows > 1 and header.row_spacing is None:
        raise ValueError(
            "phase needs the row_pitch of a stack, since its filter acts across the rows"
        )


def mended(header: Slab, readings: Readings, names_rows: bool = True) -> Slab:
    """Return the slab of these readings, whose sinogram it takes over, with every ray usable."""
    sinogram, given = readings.sinogram, readings.weights
    weights, findings = np.empty_like(sinogram), {}
    model = "fitted" if given is None else "relative" if readings.relative else "given"
    for number, index in enumerate(np.ndindex(sinogram.shape[:-2])):
        own = None if given is None else given[index]
        weights[index], findings[number] = mend(
            sinogram[index],
            own,
            readings.relative,
            False if readings.masked is None else readings.masked[index],
        )
        if not weights[index].any():
            fate = "it is left out" if header.z_grid else "its image is left blank"
            findings[number] = [Finding("blank", f"{NO_USABLE_RAY}, so {fate}")]
        if readings.find_air and weights[index].any():
            one = with_air_at_zero(
                header.changed(sinogram=sinogram[index], weights=weights[index], findings=())
            )
            sinogram[index] = one.sinogram
            findings[number] += one.findings
            if header.is_plate:
                message = 'photons = "auto" takes a plate that fills the views for air'
                findings[number].append(Finding("no air", f"{message}: better give a flat field"))
        if (
            readings.saturated is not None
            and (share := readings.saturated[index]) > SATURATED_SHARE
        ):
            message = (
                f"{share:.1%} of the rays are saturated, so values near the outline are too low"
            )
            findings[number].append(Finding("saturation", message))
    merged = tuple({one.kind: one for found in findings.values() for one in found}.values())
    merged = summary(findings, header.row_name) if names_rows and len(findings) > 1 else merged
    return header.changed(sinogram=sinogram, weights=weights, findings=merged, noise_model=model)


def _aligned(panel: CoarseCopies) -> Slab:
    """Return a centred header with what only the whole panel shows, and a finding of its roll."""
    before, needs_slices = panel.header, "slices" in panel.header.unknown
    header, overrules = aligned(
        replace(panel, header=before.changed(unknown=before.unknown - {"slices"}))
    )
    if needs_slices and header.z_grid:
        header = _with_z_grid(header.changed(z_grid=None), None, header.z_grid.thickness)
    if "roll" not in before.unknown or not (overrules or header.roll_deg):
        return header
    outdated = ("tilt", "centre") if overrules else ("tilt",)
    header = header.changed(
        findings=tuple(one for one in header.findings if one.kind not in outdated)
    )
    if not header.roll_deg:
        return header
    message = f"the axis leans across the panel, by roll_deg = {header.roll_deg:.2f}"
    return header.with_finding("tilt", f"{message}; the views are turned back")


def with_unknowns_found(panel: CoarseCopies, sample: tuple[Slab, NDArray, int]) -> Slab:
    """Return a panel's header with all that is "auto", given a `sample_of` its rows."""
    header = panel.header
    if header.geometry.centre_is_unknown:
        given, header = header, centred(header, *sample)
        header = header.changed(automatic=given.automatic)
        if given.roll_deg or not ("lean" in given.automatic or "roll" in given.unknown):
            findings = tuple(one for one in header.findings if one.kind != "tilt")
            header = header.changed(
                axis_tilt=given.axis_tilt, roll_deg=given.roll_deg, findings=findings
            )
    if header.unknown:
        header = _aligned(replace(panel, header=header))
    return header.changed(unknown=frozenset())


def settled(
    panel: CoarseCopies, sample: tuple[Slab, NDArray, int], image: ImageRequest, angle_key: str
) -> Slab:
    """Check the angles against a `sample_of` a panel's rows, and return its complete header."""
    views = sample[0].sinogram.reshape(-1, *sample[0].sinogram.shape[-2:])
    if not panel.header.geometry.is_free:
        check_angle_units(angle_key, panel.header.geometry.angles, max(views, key=np.std))
    with activity('finding what is "auto"'):
        header = with_unknowns_found(panel, sample)
    if panel.header.geometry.centre_is_unknown and is_half_fan(header.geometry):
        return _with_grid(header, image)  # the field is wider than a centred detector's
    return header
