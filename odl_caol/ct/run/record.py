"""The record of a run, and the fingerprint that ties a checkpoint to it."""

import json
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from odl_caol._checkpoint import fingerprint
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.preprocess.lazy import LazyScan
from odl_caol.ct.run.settings import Settings
from odl_caol.filters.bank import FilterBank

Record = dict[str, Any]  # plain JSON values


def describe(scan: Slab, settings: Settings) -> Record:
    """Return the settings and the geometry."""
    record = {field.name: getattr(settings, field.name) for field in fields(settings)}
    if isinstance(bank := settings.filters, FilterBank):
        digest = fingerprint(*bank.arrays.values())
        record["filters"] = {"shape": bank.kernels.shape, "digest": digest, **bank.training}
    if settings.initial is not None:
        record["initial"] = {"digest": fingerprint(np.asarray(settings.initial))}
    if settings.device is not None:
        record["device"] = str(settings.device)
    record["corrections"] = [name for name, on in vars(settings.wanted_corrections).items() if on]
    for name in ("axis_tilt", "nonnegative", "beam_hardening"):
        if getattr(scan, name) != getattr(Slab, name):
            record[name] = getattr(scan, name)
    geometry = {key: value for key, value in vars(scan.geometry).items() if key != "angles"}
    record = {
        **{key: value for key, value in record.items() if value is not None},
        "geometry": {key: value for key, value in geometry.items() if value != math.inf},
        "views": scan.geometry.views,
        "image_shape": scan.image_shape,
        "pixel_size": scan.pixel_size,
    }
    return json.loads(json.dumps(record, default=lambda value: np.asarray(value).tolist()))


def _size_and_date(path: Path) -> tuple[int, int]:
    states = [one.stat() for one in (path.rglob("*") if path.is_dir() else [path])]
    return sum(one.st_size for one in states), max(one.st_mtime_ns for one in states)


def job_of(scan: Slab | LazyScan, record: Record) -> str:
    """Return the fingerprint of a run. Files count by their size and date, and are not read.

    The projector is left out, so that a run may go on on other machines.
    """
    settings = {key: value for key, value in record.items() if key not in ("backend", "device")}
    if isinstance(scan, Slab):
        return fingerprint(settings, scan.sinogram, scan.weights, scan.geometry.angles)
    stored = dict.fromkeys(path for array in scan.source.arrays() for path in array.files)
    # A MATLAB file or a table is in memory by now, and has no files left to show.
    stored |= dict.fromkeys(filter(Path.is_file, scan.inputs[1:]))
    files = [(path.name, *_size_and_date(path)) for path in stored]
    return fingerprint(settings, scan.description, files, scan.outline.geometry.angles)
