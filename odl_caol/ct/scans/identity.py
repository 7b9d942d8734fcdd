"""What a stack's checkpoint and a calibration are tied to."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path, PureWindowsPath

from numpy.typing import NDArray

from odl_caol.checkpoints.inputs import InputFiles, sampled_digest
from odl_caol.checkpoints.slices import StackJob, portable
from odl_caol.ct.run.run import Run
from odl_caol.ct.run.sinks import FileSink, MemorySink, Sink
from odl_caol.ct.scans.channels import Channel
from odl_caol.ct.scans.lazy import LazyScan
from odl_caol.ct.scans.scan import Scan
from odl_caol.storage.records import Record, digested, fingerprint


def _name_size_and_date(path: Path) -> tuple[str, int, int]:
    states = [one.stat() for one in (path.rglob("*") if path.is_dir() else [path])]
    return path.name, sum(one.st_size for one in states), max(one.st_mtime_ns for one in states)


def _without_folder(table: Record) -> Record:
    """Let a scan file name a copy of its data. Windows paths take either kind of slash."""
    return table | {"file": PureWindowsPath(table["file"]).name} if "file" in table else table


def data_digest(scan: Scan | LazyScan) -> str:
    """Return what tells a ``scan``'s views from another's, whichever rows of its files are read."""
    if isinstance(scan, Scan):
        return fingerprint(scan.sinogram, scan.geometry.angles, scan.beam_hardening, scan.phase)
    tables = json.loads(scan.description, object_hook=lambda table: table | {"file": None})
    files = sampled_digest(filter(Path.exists, scan.inputs[1:]))
    return fingerprint(
        json.dumps(tables["data"], sort_keys=True), scan.outline.geometry.angles, files
    )


def _arrays_of(scan: Scan) -> dict[str, NDArray]:
    return {"sinogram": scan.sinogram, "weights": scan.weights, "angles": scan.geometry.angles}


def _files_of(scan: Scan | LazyScan) -> list[Path]:
    if isinstance(scan, Scan):
        return []
    paths = [path for array in scan.source.arrays() for path in array.files]
    # A MATLAB file or a table is in memory by now, and has no files left to show.
    return list(dict.fromkeys([*paths, *filter(Path.is_file, scan.inputs[1:])]))


def _data_of(scan: Scan | LazyScan) -> Record:
    """Return what a ``scan``'s slices depend on, but for the settings and its files."""
    if isinstance(scan, Scan):
        return {name: digested(array) for name, array in _arrays_of(scan).items()}
    tables = json.loads(scan.description, object_hook=_without_folder)
    return tables | {"angles": digested(scan.outline.geometry.angles)}


def _version_2_digest(scan: Scan | LazyScan, settings: Record) -> str:
    if isinstance(scan, Scan):
        return fingerprint(settings, *_arrays_of(scan).values())
    states = list(map(_name_size_and_date, _files_of(scan)))
    return fingerprint(settings, scan.description, states, scan.outline.geometry.angles)


def sink_for(scan: Scan | LazyScan, run: Run, checkpoint: Path | None) -> Sink:
    """Return where the slices go. A ``checkpoint`` that another job wrote is refused."""
    if checkpoint is None:
        return MemorySink(run.shape)
    files, digest = InputFiles(_files_of(scan)), partial(_version_2_digest, scan)
    job = StackJob(run.record, _data_of(scan), files, digest, run.fitted)
    return FileSink(checkpoint, job, run.shape)


def joint_sink_for(
    channels: Sequence[Channel], runs: Sequence[Run], checkpoint: Path | None
) -> Sink:
    """Return where the slices of all ``channels`` go, those of one after those of another."""
    slices, *picture = runs[0].shape
    shape = len(runs) * slices, *picture
    if checkpoint is None:
        return MemorySink(shape)
    scans = list(dict.fromkeys(one.scan for one in channels))
    settings = runs[0].record | {"frames" if channels[0].views else "scans": len(channels)}
    data = {f"scan {number}": _data_of(scan) for number, scan in enumerate(scans)}
    data |= {f"settings {number}": portable(runs[number].record) for number in range(1, len(scans))}
    files = InputFiles(dict.fromkeys(path for scan in scans for path in _files_of(scan)))
    job = StackJob(settings, data, files, fingerprint, {"scans": [run.fitted for run in runs]})
    return FileSink(checkpoint, job, shape)
