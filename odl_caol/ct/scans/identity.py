"""What a stack's checkpoint and a calibration are tied to."""

import json
from pathlib import Path, PureWindowsPath

from odl_caol.checkpoints.inputs import InputFiles, sampled_digest
from odl_caol.checkpoints.slices import StackJob
from odl_caol.ct.run.run import Run
from odl_caol.ct.run.sinks import FileSink, MemorySink, Sink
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


def _job_of(scan: Scan | LazyScan, run: Run) -> StackJob:
    """Return what the slices of a ``run`` depend on. No file is read."""
    if isinstance(scan, Scan):
        arrays = {
            "sinogram": scan.sinogram,
            "weights": scan.weights,
            "angles": scan.geometry.angles,
        }
        data = {name: digested(array) for name, array in arrays.items()}
        files = InputFiles([])
        return StackJob(
            run.record, data, files, lambda old: fingerprint(old, *arrays.values()), run.fitted
        )
    paths = dict.fromkeys(path for array in scan.source.arrays() for path in array.files)
    # A MATLAB file or a table is in memory by now, and has no files left to show.
    paths |= dict.fromkeys(filter(Path.is_file, scan.inputs[1:]))
    text, angles = scan.description, scan.outline.geometry.angles
    return StackJob(
        run.record,
        json.loads(text, object_hook=_without_folder) | {"angles": digested(angles)},
        InputFiles(paths),
        lambda old: fingerprint(old, text, list(map(_name_size_and_date, paths)), angles),
        run.fitted,
    )


def sink_for(scan: Scan | LazyScan, run: Run, checkpoint: Path | None) -> Sink:
    """Return where the slices go. A ``checkpoint`` that another job wrote is refused."""
    if checkpoint is None:
        return MemorySink(run.shape)
    return FileSink(checkpoint, _job_of(scan, run), run.shape)
