"""What must agree across a scan's slices, found once from a sample of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.findings import summary
from odl_caol.ct.data.slab import Slab, image_grid
from odl_caol.ct.geometry.coverage import is_half_fan
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.preprocess.centre import find_detector_offset
from odl_caol.ct.preprocess.counts import Readings
from odl_caol.ct.preprocess.defects import mend
from odl_caol.ct.preprocess.mistakes import check_angle_units

SAMPLE_SLICES = 7
# The size and the pixel size that were asked for.
ImageRequest = tuple[int | Sequence[int] | None, float | None]


def sample_rows(count: int) -> NDArray:
    """Return the indices of slices spread over a stack."""
    parts = min(count, SAMPLE_SLICES)
    return ((np.arange(parts) + 0.5) * count / parts).astype(int)


def header_of(geometry: ScanGeometry, image: ImageRequest, **fields: object) -> Slab:
    """Return a stack of no slices, which stands for all that a scan's slices share."""
    known = replace(geometry, detector_offset=0.0) if geometry.centre_is_unknown else geometry
    grid, empty = image_grid(known, *image), np.empty((0, geometry.views, geometry.cells), "f4")
    header = Slab(
        empty, geometry, weights=empty, image_shape=grid.shape, pixel_size=grid.pixel_size
    )
    return header.changed(**fields)


def mended(header: Slab, readings: Readings) -> Slab:
    """Return the slab of these readings, whose sinogram it takes over, with every ray usable."""
    sinogram, given = readings.sinogram, readings.weights
    weights, findings = np.empty_like(sinogram), {}
    for number, index in enumerate(np.ndindex(sinogram.shape[:-2])):
        own = None if given is None else given[index]
        weights[index], findings[number] = mend(sinogram[index], own, readings.relative)
    merged = summary(findings) if len(findings) > 1 else tuple(findings[0])
    return header.changed(sinogram=sinogram, weights=weights, findings=merged)


def settled(header: Slab, sample: Slab, image: ImageRequest, angle_key: str) -> Slab:
    """Check the angles against a sample of the slices, and return the header with its centre."""
    fullest = max(sample.slices(), key=lambda one: float(one.sinogram.std()))
    check_angle_units(angle_key, header.geometry.angles, fullest.sinogram)
    if not header.geometry.centre_is_unknown:
        return header
    header = header.with_offset(find_detector_offset(sample))
    if is_half_fan(header.geometry):  # the field is wider than a centred detector's
        grid = image_grid(header.geometry, *image)
        header = header.changed(image_shape=grid.shape, pixel_size=grid.pixel_size)
    return header
