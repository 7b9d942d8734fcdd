"""A method's error on a measured scan, by the views that it was not given."""

from job import log_to, write_json

import odl_caol

MOST_VIEWS = 91
CONE_BINNING = 2

log_to(snakemake)
scan = odl_caol.datasets.open_measured_scan(snakemake.wildcards.scan, snakemake.params.folder)
binning = max(snakemake.params.binning, CONE_BINNING if scan.outline.geometry.is_cone else 1)
views = scan.outline.geometry.views
step, settings = -(-views // MOST_VIEWS), snakemake.params.method["settings"]
error = odl_caol.held_out_error(scan.select(binning=binning), view_step=step, **settings)
write_json(snakemake.output[0], {"error": 100 * error, "views": -(-views // step)})
