"""The error and the cost after each step of (P3) on all views, with momentum or as printed."""

import numpy as np
from job import chosen_parameters, log_to, reconstruction_settings, write_json

import odl_caol

log_to(snakemake)
scan, truth = odl_caol.load_scan(snakemake.input.scan), np.load(snakemake.input.truth)
settings = reconstruction_settings(snakemake) | chosen_parameters(snakemake)
settings |= {
    "iterations": snakemake.params.steps,
    "momentum": snakemake.wildcards.kind == "momentum",
}
mask, errors = odl_caol.circle_mask(truth.shape), []


def note(picture: np.ndarray) -> None:
    # The internal grid is wider than the image where the object is.
    top, left = np.subtract(picture.shape, truth.shape) // 2
    error = picture[top : top + len(truth), left : left + truth.shape[1]] - truth
    errors.append(float(np.sqrt(np.mean(error[mask] ** 2)) / odl_caol.HU))


note(settings["initial"])
result = odl_caol.reconstruct(
    scan, **settings, record_cost=True, callback=lambda x: note(odl_caol.to_picture(x))
)
record = {
    "rmse_hu": errors,
    "costs": result.history.costs,
    "ssim": odl_caol.compare(result, truth).ssim,
}
write_json(snakemake.output[0], record)
