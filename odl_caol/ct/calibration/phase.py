"""Phase contrast from propagation: Paganin's filter, and the fringes that call for it."""

import math

import numpy as np
import scipy.fft

from odl_caol.ct.data.slab import Slab
from odl_caol.kernels.arrays import median
from odl_caol.kernels.runtime import thread_map

PLANCK_TIMES_LIGHT = 1.2398420e-6  # keV mm
KERNEL_REACH = 7  # in its own lengths
LEAST_TRANSMISSION = 1e-9
SIGNIFICANCE = 7.0  # standard errors
OUTLINE, FRINGE = 0.1, 0.05  # of a view's range; of the rise just within the outline


def filter_length(scan: Slab) -> float:
    """Return the mm on the detector over which the filter's kernel falls by a factor of e."""
    if scan.phase is None:
        return 0.0
    energy, distance, delta_over_beta = scan.phase
    magnification = scan.geometry.detector_pitch / scan.geometry.resolution
    area = PLANCK_TIMES_LIGHT / energy * distance * delta_over_beta / (4 * math.pi)
    return math.sqrt(area * magnification)  # Fresnel's scaling, as the detector sees it


def rows_filtered(header: Slab) -> int:
    """Return from how many rows away `retrieved` takes its values."""
    return math.ceil(KERNEL_REACH * filter_length(header) / header.row_step)


def retrieved(slab: Slab) -> Slab:
    """Return ``(rows, views, cells)`` with Paganin's filter applied to the transmission."""
    if not (length := filter_length(slab)):
        return slab
    pitches = slab.row_step, slab.geometry.detector_pitch
    # The eigenvalues of the pixels' own Laplacian, whose kernel is positive and does not ring.
    down, across = (
        (2 * np.sin(math.pi * np.arange(count) / count / 2) / pitch) ** 2
        for count, pitch in zip(slab.sinogram.shape[::2], pitches, strict=True)
    )
    gains, sinogram = 1 / (1 + length**2 * (down[:, None] + across)), np.empty_like(slab.sinogram)

    def retrieve(view: int) -> None:
        spectrum = scipy.fft.dctn(np.exp(-slab.sinogram[:, view], dtype=float))
        sinogram[:, view] = -np.log(scipy.fft.idctn(gains * spectrum).clip(LEAST_TRANSMISSION))

    thread_map(retrieve, range(slab.geometry.views))
    return slab.changed(sinogram=sinogram, phase=None)


def has_fringes(row: Slab) -> bool:
    """Return whether most views of a slice are brighter just outside its outline than in air."""
    views = np.concatenate([row.sinogram, row.sinogram[:, ::-1]])
    outlines = (
        views > views[:, :3].mean(axis=1, keepdims=True) + OUTLINE * row.value_range
    ).argmax(1)
    (usable,) = np.nonzero((outlines >= 7) & (outlines < row.geometry.cells - 3))
    if len(usable) < len(views) / 4:
        return False
    places = (
        usable[:, None],
        outlines[usable, None] + np.arange(-12, 3).clip(-outlines[usable, None]),
    )
    around = views[places] - median(views[places][:, :7], 1)[:, None]
    # Noise alone makes as deep a dip farther out.
    dips = around[:, 3:7].min(axis=1) - around[:, 8:12].min(axis=1)
    is_clear = dips.mean() > SIGNIFICANCE * dips.std() / math.sqrt(len(dips))
    return bool(is_clear and np.median(dips / around[:, 12:].max(axis=1).clip(1e-9)) > FRINGE)
