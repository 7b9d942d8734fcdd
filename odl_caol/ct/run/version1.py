"""Stack checkpoints of version 1, which hold the first slices and a fingerprint of the job."""

import json
from dataclasses import replace
from pathlib import Path

from numpy.typing import NDArray

from odl_caol._checkpoint import FORMAT, Checkpoint, fingerprint, other_job
from odl_caol._files import read_archive
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.preprocess.counts import read
from odl_caol.ct.preprocess.lazy import LazyScan
from odl_caol.ct.preprocess.settling import mended
from odl_caol.ct.projectors.choice import BACKENDS
from odl_caol.ct.run.record import describe
from odl_caol.ct.run.sinks import MemorySink, SliceRecord
from odl_caol.ct.run.stream import Run
from odl_caol.ct.run.version1_centre import detector_offset


def is_version_1(path: Path) -> bool:
    """Return whether a checkpoint is an archive."""
    with path.open("rb") as file:
        return file.read(2) == b"PK"


def _whole(scan: Slab | LazyScan) -> Slab:
    """Return the scan as that release read it: all at once."""
    if isinstance(scan, Slab):
        return scan
    whole = mended(scan.outline, read(scan.source.with_one_flat()))
    if whole.geometry.centre_is_unknown:
        whole = whole.with_offset(detector_offset(whole))
    return whole


class Version1Sink(MemorySink):
    """Goes on in the old format, so that after another interruption the settings still hold."""

    def __init__(self, saver: Checkpoint, shape: tuple[int, ...], backend: str) -> None:
        super().__init__(shape)
        self._saver, saved = saver, saver.load()
        for index, parameters in enumerate(json.loads(str(saved["parameters"]))):
            super().put(index, saved["images"][index], SliceRecord(parameters, backend))

    def put(self, index: int, picture: NDArray, record: SliceRecord) -> None:
        super().put(index, picture, record)
        if self._saver.due or index + 1 == len(self.array()):
            parameters = json.dumps([one.parameters for one in self.records.values()])
            self._saver.save({"images": self.array()[: index + 1], "parameters": parameters})


def resumed(run: Run, path: Path) -> tuple[Run, Version1Sink]:
    """Return the run with the settings that the checkpoint was made with, and its slices."""
    job = read_archive(path, FORMAT, 1)[0]["job"]
    if isinstance(run.scan, LazyScan) and run.scan.binning > 1:
        raise other_job(path)
    scan = _whole(run.scan)
    run = replace(run, scan=scan, settings=replace(run.settings, corrections=False))
    scan = scan if run.view_step == 1 else scan.every_nth_view(run.view_step)
    for backend in BACKENDS:
        record = describe(scan, run.settings) | {"backend": backend}
        del record["corrections"]
        if job == fingerprint(record, scan.sinogram, scan.weights, scan.geometry.angles):
            return run, Version1Sink(Checkpoint(path, job), run.shape, backend)
    raise other_job(path)
