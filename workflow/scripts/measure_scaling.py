"""Time and peak memory of the majorizers and of learning, beside a stored patch matrix."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import skimage.transform
from job import log_to

import odl_caol


def peak_megabytes(work: Callable[[], Any]) -> float:
    """Return the most that NumPy and Numba hold at once during ``work``."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def learning_row(name: str, learn: Callable[..., Any], images: np.ndarray) -> dict[str, Any]:
    run, times = partial(learn, images, (7, 7), alpha=1e-4), []
    peak = peak_megabytes(partial(run, max_iterations=0))
    run(
        max_iterations=scaling["iterations"] + 1,
        callback=lambda _: times.append(time.perf_counter()),
    )
    sizes = {"images": len(images), "images_mb": images.nbytes / 1e6}
    return {"method": name, **sizes, "seconds": np.median(np.diff(times)), "extra_mb": peak}


log_to(snakemake)
scaling = snakemake.params.scaling
shape = (scaling["size"],) * 2
slices = [skimage.transform.resize(image, shape, order=0) for image in np.load(snakemake.input[0])]
images = np.array([slices[index % len(slices)] for index in range(max(scaling["images"]))])
odl_caol.learn_filters(images[:1], max_iterations=1)  # compiles the kernel

rows = []
for kind in ("diagonal", "scaled-identity", "exact"):
    work = partial(odl_caol.filter_majorizer, images, (7, 7), kind)
    row = {"majorizer": kind, "images": len(images), "extra_mb": peak_megabytes(work)}
    rows.append({**row, "seconds": min(seconds(work) for _ in range(2))})
pd.DataFrame(rows).to_csv(snakemake.output.majorizers, index=False)

learners = {"CAOL (P1)": odl_caol.learn_filters, "patch domain": odl_caol.learn_patch_tight_frame}
rows = [
    learning_row(*learner, images[:count])
    for learner in learners.items()
    for count in scaling["images"]
]
pd.DataFrame(rows).to_csv(snakemake.output.memory, index=False)
