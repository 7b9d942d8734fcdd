"""One reconstruction."""

from job import log_to, read_json, reconstruction_settings

import odl_caol

log_to(snakemake)
chosen = read_json(snakemake.input.chosen[0])["parameters"] if snakemake.input.chosen else {}
scan = odl_caol.load_scan(snakemake.input.scan)
result = odl_caol.reconstruct(scan, **reconstruction_settings(snakemake), **chosen)
print(result.settings)
odl_caol.save_reconstruction(snakemake.output.image, result)
