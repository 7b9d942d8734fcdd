"""Checkpoints of version 1, which know their job by a fingerprint of its data and settings."""

import itertools
import json
import math
from dataclasses import replace
from pathlib import Path

from numpy.typing import NDArray

from odl_caol.checkpoints.archive import FORMAT, Checkpoint, other_fingerprint, with_either
from odl_caol.ct.calibration.settling import sample_of
from odl_caol.ct.compat.fields import rays_of, setup_of
from odl_caol.ct.compat.version1_centre import detector_offset
from odl_caol.ct.data.findings import summary
from odl_caol.ct.preprocess.centre import centred
from odl_caol.ct.preprocess.counts import read
from odl_caol.ct.reading.mending import mended
from odl_caol.ct.run.backends import BACKENDS
from odl_caol.ct.run.record import describe
from odl_caol.ct.run.run import Run
from odl_caol.ct.run.sinks import MemorySink, SliceRecord
from odl_caol.ct.scans.lazy import LazyScan, unread
from odl_caol.ct.scans.scan import Scan, holding, reader_of
from odl_caol.machine.memory import fits_in_memory
from odl_caol.storage.files import read_archive
from odl_caol.storage.records import fingerprint


def as_released(scan: Scan | LazyScan) -> Scan:
    """Return the ``scan`` as release 7ed6fcf read it: all at once, and with its own centre."""
    if isinstance(scan, Scan):  # its centre may have been found by find_detector_offset
        found = centred(setup_of(scan), sample_of(reader_of(scan))).geometry.detector_offset
        is_found = abs(found - scan.geometry.detector_offset) < 1e-9
        is_automatic = is_found or "centre" in scan.automatic
    else:
        fits_in_memory(f"loading a scan of shape {scan.shape}", 8 * math.prod(scan.shape))
        rays, findings = mended(unread(scan).setup, read(scan.source.with_one_flat()))
        scan = holding(scan.outline, rays, findings=summary(dict(enumerate(findings))))
        is_automatic = scan.geometry.centre_is_unknown
    if not is_automatic:
        return scan
    return holding(scan, setup_of(scan).centred_at(detector_offset(rays_of(scan))))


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


def _resumed(run: Run, scan: Scan, path: Path) -> tuple[Run, Version1Sink]:
    job = read_archive(path, FORMAT, 1)[0]["job"]
    run = run.with_reader(reader_of(scan)).with_settings(corrections=False)
    scan = scan if run.sample.view_step == 1 else scan.every_nth_view(run.sample.view_step)
    for backend, device in itertools.product(
        BACKENDS, {None, run.settings.device, run.settings.resolved().device}
    ):
        record = describe(run.setup, replace(run.settings, backend=backend, device=device))
        del record["corrections"]
        if job == fingerprint(record, scan.sinogram, scan.weights, scan.geometry.angles):
            return run, Version1Sink(Checkpoint(path, record, job), run.shape, backend)
    raise other_fingerprint(path)


def resumed(scan: Scan | LazyScan, run: Run, path: Path) -> tuple[Run, Version1Sink]:
    """Return a stack's run with the settings that the checkpoint was made with, and its slices."""
    if isinstance(scan, Scan):
        return with_either(lambda one: _resumed(run, one, path), scan, lambda: as_released(scan))
    if scan.binning > 1:
        raise other_fingerprint(path)
    return _resumed(run, as_released(scan), path)
