"""One reconstruction."""

from job import chosen_parameters, log_to, reconstruction_settings

import odl_caol

log_to(snakemake)
scan = odl_caol.load_scan(snakemake.input.scan)
result = odl_caol.reconstruct(
    scan, **reconstruction_settings(snakemake), **chosen_parameters(snakemake)
)
print(result.settings)
odl_caol.save_reconstruction(snakemake.output.image, result)
