"""Make one of the paper's four training sets, in single precision."""

import numpy as np
from job import log_to

import odl_caol

log_to(snakemake)
name, folder = snakemake.wildcards.set, snakemake.params.folder
if name in ("fruit", "city"):
    images = odl_caol.datasets.natural_images(name, folder)
else:
    slices = odl_caol.datasets.xcat_training_slices(5 if name == "ct1" else 10, folder).pixels
    size = slices.shape[-1] // snakemake.params.binning
    images = np.array([odl_caol.match_grid(image, (size, size)) for image in slices / slices.max()])
    if name == "ct1":
        images = (
            images.reshape(5, 4, size // 4, 4, size // 4).swapaxes(2, 3).reshape(80, size // 4, -1)
        )
        images -= images.mean(axis=(1, 2), keepdims=True)
print(images.shape)
np.save(snakemake.output[0], images.astype(np.float32))
