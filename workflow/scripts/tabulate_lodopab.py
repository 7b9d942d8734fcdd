"""The table under LoDoPaB-CT's protocol."""

from pathlib import Path

import pandas as pd
from job import log_to
from tables import write_table

log_to(snakemake)
errors = pd.read_csv(snakemake.input[0], keep_default_na=False)
source = errors.scan.str.extract(r"lodopab_(\D+)")[0]
errors["Slices"] = ("LoDoPaB-CT, " + source).where(source != "chest", "Our chests")
groups = errors.groupby(["Slices", "label"], sort=False)
means = groups[["psnr", "ssim", "rmse_hu"]].mean().assign(images=groups.size()).reset_index()
write_table(Path(snakemake.output[0]), means.sort_values("Slices", ascending=False, kind="stable"))
