"""What must agree across a scan's slices, found once from a sample of them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odl_caol._checks import finite, positive, whole
from odl_caol.ct.data.findings import Finding, summary
from odl_caol.ct.data.slab import Slab, image_grid
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.coverage import is_half_fan
from odl_caol.ct.geometry.grids import ZGrid
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.preprocess.air import with_air_at_zero
from odl_caol.ct.preprocess.centre import centred
from odl_caol.ct.preprocess.counts import Readings
from odl_caol.ct.preprocess.defects import NO_USABLE_RAY, mend
from odl_caol.ct.preprocess.mistakes import check_angle_units

SATURATED_SHARE = 0.002
# The size and the pixel size that were asked for.
ImageRequest = tuple[int | Sequence[int] | None, float | None]


def _with_z_grid(header: Slab, count: int | None, thickness: float | None) -> Slab:
    """Give a cone beam its volume: by default, of cubes, as high as the rows reach at the axis."""
    geometry, known = header.geometry, header.z_grid
    if not isinstance(geometry, ConeGeometry):
        if count is not None or thickness is not None:
            raise ValueError('the slices of the image, and their thickness, need detector = "cone"')
        return header
    if header.row_pitch is not None:
        raise ValueError("a cone beam has its row_pitch in its ConeGeometry")
    if known is not None and count is None and thickness is None:
        return header
    if thickness is None:
        thickness = known.thickness if known else header.pixel_size
    thickness = positive("slice_thickness", thickness)
    if count is None:
        count = math.ceil(2 * np.abs(geometry.reach(slice(None), 0)).max() / thickness - 1e-6)
    return header.changed(z_grid=ZGrid(whole("the image's slices", count), thickness))


def header_of(
    geometry: ScanGeometry,
    image: ImageRequest,
    image_slices: int | None = None,
    slice_thickness: float | None = None,
    layers: ZGrid | None = None,
    **fields: object,
) -> Slab:
    """Return a stack of no slices, which stands for all that a scan's slices share."""
    known = replace(geometry, detector_offset=0.0) if geometry.centre_is_unknown else geometry
    grid, empty = image_grid(known, *image), np.empty((0, geometry.views, geometry.cells), "f4")
    header = Slab(
        empty, geometry, weights=empty, image_shape=grid.shape, pixel_size=grid.pixel_size
    )
    header = _with_z_grid(header.changed(**fields, z_grid=layers), image_slices, slice_thickness)
    if header.row_pitch is not None:
        positive("row_pitch", header.row_pitch)
    return header.changed(
        axis_tilt=float(finite("axis_tilt", header.axis_tilt, real=True)),
        beam_hardening=tuple(
            finite("beam_hardening", header.beam_hardening, real=True).ravel().tolist()
        ),
    )


def mended(header: Slab, readings: Readings) -> Slab:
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
        if (
            readings.saturated is not None
            and (share := readings.saturated[index]) > SATURATED_SHARE
        ):
            message = (
                f"{share:.1%} of the rays are saturated, so values near the outline are too low"
            )
            findings[number].append(Finding("saturation", message))
    merged = summary(findings, header.row_name) if len(findings) > 1 else tuple(findings[0])
    return header.changed(sinogram=sinogram, weights=weights, findings=merged, noise_model=model)


def settled(
    header: Slab, sample: tuple[Slab, NDArray, int], image: ImageRequest, angle_key: str
) -> Slab:
    """Check the angles against a `sample_of` the slices, and return the header with its centre."""
    views = sample[0].sinogram.reshape(-1, *sample[0].sinogram.shape[-2:])
    check_angle_units(angle_key, header.geometry.angles, max(views, key=np.std))
    if not header.geometry.centre_is_unknown:
        return header
    header = centred(header, *sample)
    if is_half_fan(header.geometry):  # the field is wider than a centred detector's
        grid = image_grid(header.geometry, *image)
        header = header.changed(image_shape=grid.shape, pixel_size=grid.pixel_size)
    return header
