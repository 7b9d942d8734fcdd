"""The quail at three energies, from 30 interleaved views each: apart and together."""

import numpy as np
from job import log_to
from joint_baselines import Baselines, tuned

import odl_caol

VIEW_STEP = 24

log_to(snakemake)
given, names = snakemake.params, odl_caol.datasets.QUAIL
settings = {"backend": given.backend, "iterations": given.iteration_cap}
whole = [
    odl_caol.datasets.open_measured_scan(name, given.folder)
    .select(binning=2 * given.binning)
    .load()
    for name in names
]
scans = [
    scan.take(np.arange(index * VIEW_STEP // len(names), scan.geometry.views, VIEW_STEP))
    for index, scan in enumerate(whole)
]
truths = np.array([odl_caol.reconstruct(scan, **settings).image for scan in whole])
baselines = Baselines(scans, iterations=given.iteration_cap)
images = {
    "All 720 views": truths,
    "EP apart, tuned": tuned(baselines.ep, 3, truths, given.evaluations),
    "Joint TV, tuned": tuned(baselines.joint_tv, 3, truths, given.evaluations),
    "balanced apart": [odl_caol.reconstruct(scan, **settings).image for scan in scans],
    "balanced together": [one.image for one in odl_caol.reconstruct_together(scans, **settings)],
}
np.savez(snakemake.output[0], **images)
