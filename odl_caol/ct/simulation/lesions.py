"""Faint discs, to see how much low contrast a reconstruction keeps."""

from dataclasses import replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.checking.values import finite, positive, whole
from odl_caol.ct.methods.parameters import object_attenuation
from odl_caol.ct.scans.scan import Scan
from odl_caol.ct.simulation.scans import line_integrals

TISSUE_RANGE = 0.12  # around the object's typical value
RADII_APART = 7


def add_lesions(
    scan: Scan, truth: NDArray, contrast: float, diameter: float = 6.0, count: int = 5
) -> tuple[Scan, NDArray]:
    """Return the scan with discs added under the same noise, and the picture of the discs alone.

    They lie at the most even places of ``truth`` that have its typical value, as many as fit.
    ``contrast`` is in 1/mm and ``diameter`` in mm. If ``change`` is the difference that they make
    to a reconstruction, ``vdot(change, discs) / vdot(discs, discs)`` is the share that it keeps.
    """
    truth = finite("truth", truth, real=True).astype(np.float64)
    if scan.is_stack or truth.shape != scan.image_shape:
        raise ValueError(f"truth must be one slice of shape {scan.image_shape}, got {truth.shape}")
    radius, level = positive("diameter", diameter) / scan.pixel_size / 2, object_attenuation(truth)
    mean, square = (
        scipy.ndimage.uniform_filter(truth**n, max(3, round(6 * radius))) for n in (1, 2)
    )
    unevenness = np.where(abs(mean - level) < TISSUE_RANGE * level, square - mean**2, np.inf)
    rows, columns = np.indices(truth.shape)
    discs = np.zeros(truth.shape)
    for _ in range(whole("count", count)):
        place = np.unravel_index(unevenness.argmin(), truth.shape)
        if unevenness[place] == np.inf:
            break
        distance = np.hypot(rows - place[0], columns - place[1])
        discs += contrast * (radius - distance + 0.5).clip(0, 1)
        unevenness[distance < RADII_APART * radius] = np.inf
    shadows = line_integrals(abs(discs), scan.pixel_size, scan.geometry, refine=True)
    return replace(scan, sinogram=scan.sinogram + np.sign(contrast) * shadows), discs
