"""What the scanner's self-calibration does to two measured scans."""

from dataclasses import replace

import numpy as np
from drawing import PAGE, save, use_style
from job import log_to
from matplotlib.figure import Figure

import odl_caol
from odl_caol.drawing.calibration import draw_hardening, draw_shifts


def opened(name: str) -> odl_caol.Scan:
    scan = odl_caol.datasets.open_measured_scan(name, snakemake.params.folder)
    return scan.select(binning=snakemake.params.binning).load()


log_to(snakemake)
use_style(snakemake)
imat, ta, backend = opened("imat"), opened("ta").every_nth_view(12), snakemake.params.backend
still = odl_caol.Corrections(motion=False)
rows = {
    "imat, whose views jitter": [
        odl_caol.reconstruct(imat, backend=backend, corrections=one) for one in (still, True)
    ],
    "ta, plain acrylic": [
        odl_caol.reconstruct(replace(ta, beam_hardening=one), backend=backend)
        for one in ((), "auto")
    ],
}
figure = Figure((PAGE, 4.9))
axes = figure.subplots(2, 3)
windows = [(0, 0.25), (0.6, 1.15)]  # of an image's high values
for (*pictures, plot), (name, results), window in zip(axes, rows.items(), windows, strict=True):
    for axis, result, title in zip(pictures, results, (name, "calibrated"), strict=True):
        axis.imshow(result.image, clim=np.quantile(result.image, 0.995) * np.array(window))
        axis.set_title(title)
        axis.set_axis_off()
    found = results[1].settings.get("calibration", {})
    if "beam_hardening" in found:
        draw_hardening(plot, found["beam_hardening"], float(ta.sinogram.max()))
    elif "shifts" in found:
        draw_shifts(plot, found["shifts"])
save(snakemake, figure)
