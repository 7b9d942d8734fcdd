"""Write a scan and its true image."""

from dataclasses import replace

import numpy as np
import scipy.ndimage
from job import log_to

import odl_caol
from odl_caol import HU, Scan, datasets

DISCS, DISC_RADIUS, DISC_CONTRAST = 5, 3.0, 30 * HU


def discs_in_soft_tissue(truth: np.ndarray, pixel_size: float) -> np.ndarray:
    """Return discs at the most even places of soft tissue, well apart from each other."""
    window = max(3, round(6 * DISC_RADIUS / pixel_size))
    mean, square = (
        scipy.ndimage.uniform_filter((truth / HU).astype(float) ** n, window) for n in (1, 2)
    )
    unevenness = square - mean**2 + 1e6 * (abs(mean - 1020) > 100)
    rows, columns = np.indices(truth.shape)
    discs = np.zeros(truth.shape)
    for _ in range(DISCS):
        row, column = np.unravel_index(unevenness.argmin(), truth.shape)
        distance = np.hypot(rows - row, columns - column) * pixel_size
        discs += DISC_CONTRAST * ((DISC_RADIUS - distance) / pixel_size + 0.5).clip(0, 1)
        unevenness[distance < 50] = np.inf
    return discs


def measured(name: str) -> tuple[Scan, np.ndarray]:
    scan = datasets.measured_scan(name, folder)
    if name == "dose10000":
        return scan, datasets.xcat_test_slice(folder).pixels.T
    theirs = odl_caol.fetch_data(f"htc2022/htc2022_{name}_full_recon_fbp.mat", folder)
    return scan.every_nth_view(12), odl_caol.read_array(theirs) / scan.pixel_size


def simulated(image: str, views: str, photons: str, seed: str) -> tuple[Scan, np.ndarray]:
    if image.startswith("chest"):
        picture = datasets.clinical_slices("chest", [int(image.removeprefix("chest"))], folder)[0]
    else:
        picture = (datasets.xcat_test_slice if image == "xcat" else datasets.xcist_phantom)(folder)
    geometry = odl_caol.scanner_geometry("ge-lightspeed", int(views))
    scan = odl_caol.simulate_scan(
        picture.pixels, picture.pixel_size, geometry, float(photons), seed=int(seed)
    )
    return scan, picture.pixels


log_to(snakemake)
name, folder, binning = snakemake.wildcards.scan, snakemake.params.folder, snakemake.params.binning
parts = name.removesuffix("_discs").split("_")
scan, truth = simulated(*parts) if len(parts) > 1 else measured(name)
truth = odl_caol.match_grid(truth, scan.image_shape)
if binning > 1:
    factor = next(f for f in range(binning, len(truth)) if len(truth) % f == 0)
    truth = odl_caol.match_grid(truth, (len(truth) // factor,) * 2)
    scan = replace(
        scan.every_nth_view(binning), image_shape=truth.shape, pixel_size=scan.pixel_size * factor
    )
if name.endswith("_discs"):
    # Added to the same noisy rays, so that two reconstructions differ by the discs alone.
    discs = discs_in_soft_tissue(truth, scan.pixel_size)
    shadows = odl_caol.line_integrals(discs, scan.pixel_size, scan.geometry, refine=True)
    scan, truth = replace(scan, sinogram=scan.sinogram + shadows), truth + discs
print(scan.sinogram.shape, scan.image_shape, scan.pixel_size)
odl_caol.save_scan(snakemake.output.scan, scan)
np.save(snakemake.output.truth, truth)
