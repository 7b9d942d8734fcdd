"""Write a scan and its true image."""

import re
from dataclasses import replace

import lodopab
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


def under_lodopabs_protocol(source: str, number: str) -> tuple[Scan, np.ndarray]:
    if source not in ("chest", "abdomen"):
        return lodopab.published(*snakemake.input, int(number))
    picture = datasets.clinical_slices(source, [int(number)], folder)[0]
    return lodopab.simulated(picture.pixels, seed=int(number))


log_to(snakemake)
name, folder, binning = snakemake.wildcards.scan, snakemake.params.folder, snakemake.params.binning
parts = name.removesuffix("_discs").split("_")
if parts[0] == "lodopab":
    scan, truth = under_lodopabs_protocol(*re.fullmatch(r"(\D+)(\d+)", parts[1]).groups())
elif len(parts) > 1:
    scan, truth = simulated(*parts)
else:
    scan, truth = datasets.sparse_measured_scan(name, folder)
truth = odl_caol.match_grid(truth, scan.image_shape)
if binning > 1:
    factor = next((f for f in range(binning, 12) if len(truth) % f == 0), 2)  # 362 has no other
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
