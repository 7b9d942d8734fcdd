"""Our volume: its middle slice, and an upright cut through it."""

import numpy as np
from drawing import PAGE, save, use_style
from job import log_to
from matplotlib.figure import Figure

import odl_caol

log_to(snakemake)
use_style(snakemake)
volumes = dict(np.load(snakemake.input.volume))
truth, style = volumes["truth"], {"vmin": 800, "vmax": 1200, "interpolation": "nearest"}
size, figure = truth.shape[1], Figure((PAGE, 1.55))
axes = figure.subplots(2, len(volumes), height_ratios=[4, 1])
for (across, upright), (name, volume) in zip(axes.T, volumes.items(), strict=True):
    shown = across.imshow(volume[8, size // 6 : -size // 6] / odl_caol.HU, **style)
    upright.imshow(volume[:, 3 * size // 5] / odl_caol.HU, aspect=2, **style)
    error = f"RMSE {odl_caol.compare(volume, truth).rmse_hu:.1f} HU"
    across.set_title("Ground truth" if name == "truth" else f"{name}\n{error}")
    across.set_axis_off()
    upright.set_axis_off()
figure.colorbar(shown, ax=axes, label="Modified HU", shrink=0.8, pad=0.01)
save(snakemake, figure)
