"""A table as CSV and as Markdown."""

import re
from pathlib import Path

import pandas as pd

HEADINGS = {
    "images": "Images",
    "images_mb": "Images (MB)",
    "extra_mb": "Peak beyond the images (MB)",
    "rmse_hu": "RMSE (HU)",
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "edge_steepness": "Edge steepness",
    "contrast_kept": "Contrast kept",
    "label": "Method",
    "method": "Method",
    "majorizer": "Majorizer",
}


def _as_text(value: object) -> object:
    """Keep a label from the config from acting as Markdown."""
    return (
        re.sub(r"([\\|*<>\[\]`])", r"\\\1", " ".join(value.split()))
        if isinstance(value, str)
        else value
    )


def write_table(path: Path, table: pd.DataFrame) -> None:
    table = table.rename(columns=HEADINGS)
    table.to_csv(path.with_suffix(".csv"), index=False, float_format="%.6g")
    cells = table.map(_as_text).astype(object).where(table.notna(), None).rename(columns=_as_text)
    path.with_suffix(".md").write_text(cells.to_markdown(index=False, floatfmt=".4g") + "\n")
