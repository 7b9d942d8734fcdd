"""Write a scan and its true image."""

from dataclasses import replace

import numpy as np
from job import log_to

import odl_caol
from odl_caol import HU, Scan, datasets


def simulated(image: str, views: str, photons: str, seed: str) -> tuple[Scan, np.ndarray]:
    if image.startswith("chest"):
        picture = datasets.clinical_slices("chest", [int(image.removeprefix("chest"))], folder)[0]
    else:
        picture = (datasets.xcat_test_slice if image == "xcat" else datasets.xcist_phantom)(folder)
    geometry = odl_caol.scanner_geometry("ge-lightspeed", int(views))
    if image == "xcat":
        # The authors' scan, dose10000.toml, has these views once the slice stands upright.
        geometry = geometry.with_angles(geometry.angles - np.pi / 2)
    scan = odl_caol.simulate_scan(
        picture.pixels, picture.pixel_size, geometry, float(photons), seed=int(seed)
    )
    return scan, picture.pixels


log_to(snakemake)
name, folder, binning = snakemake.wildcards.scan, snakemake.params.folder, snakemake.params.binning
parts = name.removesuffix("_discs").split("_")
scan, truth = simulated(*parts) if len(parts) > 1 else datasets.sparse_measured_scan(name, folder)
truth = odl_caol.match_grid(truth, scan.image_shape)
if binning > 1:
    factor = next(f for f in range(binning, len(truth)) if len(truth) % f == 0)
    truth = odl_caol.match_grid(truth, (len(truth) // factor,) * 2)
    scan = replace(
        scan.every_nth_view(binning), image_shape=truth.shape, pixel_size=scan.pixel_size * factor
    )
if name.endswith("_discs"):
    scan, discs = odl_caol.add_lesions(scan, truth, 30 * HU, diameter=6.0)
    truth = truth + discs
print(scan.sinogram.shape, scan.image_shape, scan.pixel_size)
odl_caol.save_scan(snakemake.output.scan, scan)
np.save(snakemake.output.truth, truth)
