"""Checkpoints of version 1, which know their job by a fingerprint of its data and settings."""

import itertools
import json
import math
from dataclasses import replace
from pathlib import Path

from numpy.typing import NDArray

from odl_caol._checkpoint import FORMAT, Checkpoint, other_fingerprint, with_either
from odl_caol._files import read_archive
from odl_caol._memory import fits_in_memory
from odl_caol._records import fingerprint
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.loading.lazy import LazyScan
from odl_caol.ct.loading.scan import Scan, as_scan
from odl_caol.ct.loading.settling import mended
from odl_caol.ct.preprocess.centre import centred, sample_of
from odl_caol.ct.preprocess.counts import read
from odl_caol.ct.projectors.choice import BACKENDS
from odl_caol.ct.run.plan import Run
from odl_caol.ct.run.record import describe
from odl_caol.ct.run.sinks import MemorySink, SliceRecord
from odl_caol.ct.run.version1_centre import detector_offset


def as_released(scan: Slab | LazyScan) -> Scan:
    """Return the scan as release 7ed6fcf read it: all at once, and with its automatic centre."""
    if isinstance(scan, Slab):  # its centre may have been found by find_detector_offset
        found = centred(scan, *sample_of(scan)).geometry.detector_offset
        is_automatic = (
            "centre" in scan.automatic or abs(found - scan.geometry.detector_offset) < 1e-9
        )
    else:
        fits_in_memory(f"loading a scan of shape {scan.shape}", 8 * math.prod(scan.shape))
        scan = mended(scan.outline, read(scan.source.with_one_flat()))
        is_automatic = scan.geometry.centre_is_unknown
    return as_scan(scan.with_offset(detector_offset(scan)) if is_automatic else scan)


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


def _resumed(run: Run, scan: Slab, path: Path) -> tuple[Run, Version1Sink]:
    job = read_archive(path, FORMAT, 1)[0]["job"]
    run = replace(run, scan=scan, settings=replace(run.settings, corrections=False))
    scan = scan if run.view_step == 1 else scan.every_nth_view(run.view_step)
    for backend, device in itertools.product(
        BACKENDS, {None, run.settings.device, run.settings.resolved().device}
    ):
        record = describe(scan, replace(run.settings, backend=backend, device=device))
        del record["corrections"]
        if job == fingerprint(record, scan.sinogram, scan.weights, scan.geometry.angles):
            return run, Version1Sink(Checkpoint(path, record, job), run.shape, backend)
    raise other_fingerprint(path)


def resumed(run: Run, path: Path) -> tuple[Run, Version1Sink]:
    """Return a stack's run with the settings that the checkpoint was made with, and its slices."""
    if isinstance(scan := run.scan, Slab):
        return with_either(lambda one: _resumed(run, one, path), scan, lambda: as_released(scan))
    if scan.binning > 1:
        raise other_fingerprint(path)
    return _resumed(run, as_released(scan), path)
