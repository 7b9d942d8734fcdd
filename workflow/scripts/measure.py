"""Compare reconstructions with their true images."""

from dataclasses import asdict

import numpy as np
import pandas as pd
from job import log_to

import odl_caol

SOFT_EDGES = 15 * odl_caol.HU, 150 * odl_caol.HU


def edge_steepness(image: np.ndarray, truth: np.ndarray) -> float:
    """Return the share that the image keeps of the truth's faint steps from pixel to pixel."""
    ours, theirs = (np.append(np.diff(one, axis=0), np.diff(one, axis=1)) for one in (image, truth))
    faint = (abs(theirs) > SOFT_EDGES[0]) & (abs(theirs) < SOFT_EDGES[1])
    return float(ours[faint] @ theirs[faint] / (theirs[faint] @ theirs[faint]))


log_to(snakemake)
files = zip(snakemake.params.runs, snakemake.input.images, snakemake.input.truths, strict=True)
arrays = {tuple(run): (np.load(image), np.load(truth)) for run, image, truth in files}
rows = []
for (method, scan, label), (image, truth) in arrays.items():
    radius = len(truth) if scan.startswith("lodopab") else None  # that protocol has all pixels
    comparison = odl_caol.compare(image, truth, radius)
    row = {"method": method, "scan": scan, "label": label, **asdict(comparison)}
    row["edge_steepness"] = edge_steepness(image, truth)
    if scan.endswith("_discs"):
        plain_image, plain_truth = arrays[method, scan.removesuffix("_discs"), label]
        discs = truth - plain_truth
        row["contrast_kept"] = np.vdot(image - plain_image, discs) / np.vdot(discs, discs)
    rows.append(row)
pd.DataFrame(rows).to_csv(snakemake.output[0], index=False)
