"""How well a method predicts the unused views of a measured scan, with the corrections on."""

from dataclasses import replace

from job import log_to, write_json

import odl_caol

MOST_VIEWS = 91

log_to(snakemake)
scan = odl_caol.datasets.measured_scan(snakemake.wildcards.scan, snakemake.params.folder)
if (binning := snakemake.params.binning) > 1:
    scan = replace(
        scan, image_shape=scan.image_shape[0] // binning, pixel_size=scan.pixel_size * binning
    )
step = -(-scan.geometry.views // MOST_VIEWS)
misfit = odl_caol.held_out_misfit(scan, view_step=step, **snakemake.params.method["settings"])
write_json(snakemake.output[0], {"misfit": misfit, "views": -(-scan.geometry.views // step)})
