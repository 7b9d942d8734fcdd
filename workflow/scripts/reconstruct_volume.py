"""Sixteen neighbouring XCAT slices from 60 parallel views, slice by slice and together."""

from dataclasses import replace

import numpy as np
from job import log_to

import odl_caol

log_to(snakemake)
volume, binning = (
    odl_caol.datasets.xcat_test_volume(snakemake.params.folder),
    snakemake.params.binning,
)
size = 210 // binning
geometry = odl_caol.scanner_geometry("parallel", 60 // binning)
geometry = replace(geometry, cells=256 // binning, detector_pitch=2 * binning * volume.pixel_size)
scan = odl_caol.simulate_scan(
    volume.pixels, volume.pixel_size, geometry, 3e4, size=size, slice_thickness=volume.slice_spacing
)
runs = {
    "FBP": (scan, {"method": "fbp"}),
    "EP in 3-D": (scan, {"method": "ep"}),
    "balanced, slice by slice": (replace(scan, row_pitch=None), {}),
    "balanced in 3-D": (scan, {}),
}
shared = {"backend": snakemake.params.backend, "corrections": False}
images = {
    name: odl_caol.reconstruct(one, **settings, **shared).image
    for name, (one, settings) in runs.items()
}
np.savez(snakemake.output[0], truth=odl_caol.match_grid(volume.pixels, (16, size, size)), **images)
