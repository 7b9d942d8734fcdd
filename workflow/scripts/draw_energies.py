"""The quail's lowest energy and what the highest leaves of it, as a figure and a table."""

from pathlib import Path

import numpy as np
import pandas as pd
from drawing import PAGE, save, use_style
from job import log_to
from joint_baselines import errors
from matplotlib.figure import Figure
from tables import write_table

log_to(snakemake)
use_style(snakemake)
results = dict(np.load(snakemake.input.images))
truths = next(iter(results.values()))
size = truths.shape[1]
bones = np.s_[size * 3 // 10 : size * 9 // 10, size // 4 : size * 17 // 20]
is_tissue = truths[2] > truths[2].max() / 10
ratio = np.median(truths[0][is_tissue] / truths[2][is_tissue])
top = float(np.quantile(truths[0], 0.998))
figure = Figure((PAGE, 3.0))
axes, rows = figure.subplots(2, len(results)), []
for (upper, lower), (name, images) in zip(axes.T, results.items(), strict=True):
    low = upper.imshow(images[0][bones], vmin=0, vmax=top)
    rest = lower.imshow((images[0] - ratio * images[2])[bones], vmin=-top / 10, vmax=top / 2)
    percent = 100 * errors(images, truths)
    upper.set_title(f"{name}\nerror {percent[0]:.1f}%" if percent.any() else name)
    rows += [[name, *percent]] if percent.any() else []
    upper.set_axis_off()
    lower.set_axis_off()
figure.colorbar(low, ax=axes[0], label="50 kV (1/mm)", pad=0.01)
figure.colorbar(rest, ax=axes[1], label=f"Less {ratio:.2f} x 120 kV", pad=0.01)
save(snakemake, figure)
table = pd.DataFrame(rows, columns=["Method", "50 kV", "80 kV", "120 kV"])
write_table(Path(snakemake.output[2]), table.round(2))
