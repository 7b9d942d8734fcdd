"""The record of a run, and the job that a checkpoint is tied to."""

import json
import math
from dataclasses import fields
from pathlib import Path, PureWindowsPath

import numpy as np

from odl_caol._input_files import InputFiles
from odl_caol._records import Record, digested, fingerprint, plain
from odl_caol._slice_file import StackJob
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.loading.lazy import LazyScan
from odl_caol.ct.run.settings import Settings
from odl_caol.filters.bank import FilterBank
from odl_caol.filters.storage import digest_of


def describe_scan(scan: Slab) -> Record:
    """Return the geometry and the image's grid."""
    geometry = {key: value for key, value in vars(scan.geometry).items() if key != "angles"}
    if scan.geometry.is_free:
        geometry = {key: geometry.get(key) for key in ("detector", "cells", "rows")}
        geometry["vectors"] = digested(scan.geometry.vectors())
    return {
        "geometry": {key: value for key, value in geometry.items() if value != math.inf},
        "views": scan.geometry.views,
        "image_shape": scan.image_shape,
        "pixel_size": scan.pixel_size,
    }


def describe(scan: Slab, settings: Settings) -> Record:
    """Return the settings and the geometry."""
    record = {field.name: getattr(settings, field.name) for field in fields(settings)}
    if isinstance(bank := settings.filters, FilterBank):
        record["filters"] = {
            "shape": bank.kernels.shape,
            "digest": digest_of(bank),
            **bank.training,
        }
    if settings.initial is not None:
        record["initial"] = digested(np.asarray(settings.initial))
    record["device"] = settings.named_device
    record["corrections"] = [name for name, on in vars(settings.wanted_corrections).items() if on]
    record["maximum"], record["support"] = (
        scan.maximum,
        scan.support and digested(scan.support.mask),
    )
    for name in ("axis_tilt", "nonnegative", "beam_hardening", "phase", "roll_deg", "keystone"):
        if getattr(scan, name) != getattr(Slab, name):
            record[name] = getattr(scan, name)
    given = {key: value for key, value in record.items() if value is not None}
    return plain(given | describe_scan(scan))


def _name_size_and_date(path: Path) -> tuple[str, int, int]:
    states = [one.stat() for one in (path.rglob("*") if path.is_dir() else [path])]
    return path.name, sum(one.st_size for one in states), max(one.st_mtime_ns for one in states)


def _without_folder(table: Record) -> Record:
    """Let a scan file name a copy of its data. Windows paths take either kind of slash."""
    return table | {"file": PureWindowsPath(table["file"]).name} if "file" in table else table


def job_of(scan: Slab | LazyScan, record: Record) -> StackJob:
    """Return what the slices of a run depend on. No file is read."""
    if isinstance(scan, Slab):
        arrays = {
            "sinogram": scan.sinogram,
            "weights": scan.weights,
            "angles": scan.geometry.angles,
        }
        data = {name: digested(array) for name, array in arrays.items()}
        return StackJob(
            record, data, InputFiles([]), lambda old: fingerprint(old, *arrays.values())
        )
    files = dict.fromkeys(path for array in scan.source.arrays() for path in array.files)
    # A MATLAB file or a table is in memory by now, and has no files left to show.
    files |= dict.fromkeys(filter(Path.is_file, scan.inputs[1:]))
    text, angles = scan.description, scan.outline.geometry.angles
    return StackJob(
        record,
        json.loads(text, object_hook=_without_folder) | {"angles": digested(angles)},
        InputFiles(files),
        lambda old: fingerprint(old, text, list(map(_name_size_and_date, files)), angles),
    )
