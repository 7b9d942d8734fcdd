"""Reconstruction of a scan or a stack of slices, into memory or into files."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from odl_caol.checking.values import suggestion, whole
from odl_caol.checkpoints.models import NEWEST
from odl_caol.checkpoints.slices import begun_with
from odl_caol.ct.compat import checkpoints as earlier_releases
from odl_caol.ct.data.findings import warn_of
from odl_caol.ct.data.shared import Shared, Subproblem
from odl_caol.ct.methods.schedules import StepCallback
from odl_caol.ct.preprocess.corrections import Corrections
from odl_caol.ct.reading.reader import Reader
from odl_caol.ct.run.held_out import held_out_views, with_strength
from odl_caol.ct.run.plan import Plan, check_run, plan_of
from odl_caol.ct.run.result import Reconstruction
from odl_caol.ct.run.review import review_of
from odl_caol.ct.run.run import Run
from odl_caol.ct.run.sample import Sample
from odl_caol.ct.run.settings import Settings
from odl_caol.ct.run.sinks import MemorySink, Sink
from odl_caol.ct.run.stream import all_findings, fill, final_record
from odl_caol.ct.run.workers import Scheduler
from odl_caol.ct.scans.calibrating import as_calibration, calibrated
from odl_caol.ct.scans.calibration import Calibration
from odl_caol.ct.scans.identity import sink_for
from odl_caol.ct.scans.lazy import LazyScan, check_scan, opened, unread
from odl_caol.ct.scans.scan import Scan
from odl_caol.feedback.progress import progress_bar
from odl_caol.feedback.stages import stage
from odl_caol.io.guard import check_output
from odl_caol.io.writers.levels import Levels
from odl_caol.io.writers.output import bytes_per_voxel, check_image_output, is_report, write_volume
from odl_caol.io.writers.volume import Volume
from odl_caol.storage.files import PathLike
from odl_caol.storage.locks import locked
from odl_caol.storage.records import Record
from odl_caol.training.own_views import adapted, adapted_bank, adapts

Outputs = PathLike | Sequence[PathLike] | None


def settings_of(scan: Scan | LazyScan, method: str, options: dict[str, Any]) -> Settings:
    """Return the ``options`` of `reconstruct` as they are given, once all are checked."""
    check_scan(scan)
    known = [field.name for field in fields(Settings)]
    for name in options.keys() - known:
        raise TypeError(f"reconstruct has no option {name!r}. {suggestion(name, known)}")
    return Settings(method=method, **options)


def as_run(scan: Scan | LazyScan, given: Settings, known: Calibration | None) -> Scan | LazyScan:
    """Return a ``scan`` with a ``known`` centre, and with the flat field that is asked for."""
    scan = known.applied(scan) if known else scan
    is_plain = isinstance(scan, LazyScan) and not given.wanted_corrections.air
    return cast(LazyScan, scan).with_one_flat() if is_plain else scan


def unread_run(reader: Reader, given: Settings, view_step: int, scheduler: Scheduler = None) -> Run:
    """Return the run before any data is read, at the rule's strength if that is ``"auto"``."""
    sample = Sample(reader, whole("the view step", view_step))
    chosen = given.with_preset(sample.setup.has_thin_slices)
    return Run(
        sample, replace(chosen, strength=1.0) if given.strength == "auto" else chosen, scheduler
    )


class HeldOut:
    """`held_out_misfit` and `held_out_error` of one scan, which is read and calibrated once."""

    def __init__(
        self,
        scan: Scan | LazyScan,
        method: str,
        *,
        view_step: int = 1,
        calibration: Calibration | PathLike | None = None,
        **settings: Any,
    ) -> None:
        self._given = settings_of(scan, method, settings)
        scan = known.applied(scan) if (known := as_calibration(calibration)) else scan
        check_run(run := unread_run(unread(scan), self._given, view_step), {})
        self._run = calibrated(scan, run.with_reader(opened(scan)), known)

    def misfit(self) -> float:
        """See `held_out_misfit`."""
        return held_out_views(adapted(self._run, self._given), self._given.strength).misfit()

    def error(self) -> float:
        """See `held_out_error`."""
        run, given = self._run, self._given
        if run.setup.geometry.is_free:
            raise ValueError(
                "the image's error is estimated from one row, which needs a circular scan"
            )
        row = run.sample.prepared_row(run.calibration, given.wanted_corrections)
        slab = Subproblem(row.stacked(), Shared(row))
        if len(getattr(given.with_preset().filters, "filter_shape", ())) == 3:
            given = replace(given, filters=None)
        run = replace(run, settings=given.with_preset())
        if adapts(given, run.settings):
            run = replace(run, adapted=adapted_bank([slab], run.settings))
        # The estimate fits the unused views' own shifts.
        unshifted = replace(run.calibration, shifts=None)
        whole_row = run.sample.prepared_row(unshifted, Corrections.of(False), all_views=True)
        return held_out_views(run, given.strength, slab).image_error(whole_row)


def held_out_misfit(
    scan: Scan | LazyScan, method: str = "caol", *, view_step: int = 1, **settings: Any
) -> float:
    """Return how far a method's image is from views that it was not given. No truth is needed.

    Every sixth view is left out, twice over. The result is the root mean square of those rays'
    errors, in units of their noise and the pixel grid's error: lower is better, and a good image
    leaves about 1. Of a stack, one typical slice is used, and of a volume a thin slab. The
    parameters are those of `reconstruct`.
    """
    return HeldOut(scan, method, view_step=view_step, **settings).misfit()


def held_out_error(
    scan: Scan | LazyScan, method: str = "caol", *, view_step: int, **settings: Any
) -> float:
    """Return the relative error of the image from every ``view_step``-th view, with no truth.

    It is estimated within the object from the other views, of which it needs 24, and ranks methods
    better than `held_out_misfit`. It does not see rings, cupping, or specks that an FBP does not
    resolve. Of a stack or a cone beam, one typical row is used. The parameters are those of
    `reconstruct`.
    """
    return HeldOut(scan, method, view_step=view_step, **settings).error()


def _files(
    scan: Scan | LazyScan, out: Outputs, checkpoint: PathLike | None
) -> tuple[list[Path], Path | None]:
    """Return the outputs and the checkpoint, once it is clear that they harm no input."""
    named = [out] if isinstance(out, str | os.PathLike) else out or []
    outputs = [check_image_output(path, scan.inputs, scan.volume_slices) for path in named]
    if checkpoint is None and outputs and scan.is_stack:
        checkpoint = f"{outputs[0]}.checkpoint"
    return outputs, None if checkpoint is None else check_output(checkpoint, scan.inputs)


def _bytes_per_voxel(outputs: list[Path], kept: Path | None) -> dict[Path, float]:
    """Return those of each file that a run has yet to write."""
    sizes = {kept: 4.0} if kept and not kept.exists() else {}
    return sizes | {path: bytes_per_voxel(path) for path in outputs}


def _started(
    scan: Scan | LazyScan, run: Run, given: Settings, kept: Path | None, known: Calibration | None
) -> tuple[Run, Sink]:
    """Return the ``run`` with all that its slabs share, and the sink with what is finished."""
    begun = begun_with(kept)
    if kept and begun.model < NEWEST:
        return earlier_releases.resumed(scan, run, given, kept, begun)
    run = run.with_reader(opened(scan))
    if begun.fitted and "calibration" in begun.fitted:  # else it is that of several scans
        run = run.with_fitted(begun.fitted)
    else:
        run = adapted(calibrated(scan, run, known), given)
    run = with_strength(run, given.strength, begun.settings.get("strength"))
    return run, sink_for(scan, run, kept)


def _write(
    run: Run,
    sink: Sink,
    record: Record,
    outputs: list[Path],
    command: str | None,
    levels: Levels | None,
) -> None:
    review = review_of(run, sink.volume(), command) if any(map(is_report, outputs)) else None
    volume = Volume(sink.volume(), run.reader.is_stack, run.setup.image.pixel_size, record, review)
    for path in outputs:
        with stage(f"writing {path.name}"):
            write_volume(path, volume, levels)


def finished_image(sink: Sink, is_written: bool, kept: Path | None) -> NDArray:
    """Return the slices. The checkpoint is deleted once the outputs are written."""
    if kept is None:
        return sink.array()
    if not is_written:
        return np.asarray(sink.volume())
    if isinstance(sink, MemorySink):
        kept.unlink(missing_ok=True)
    return sink.array()


def plan_reconstruction(
    scan: Scan | LazyScan,
    method: str = "caol",
    *,
    out: Outputs = None,
    view_step: int = 1,
    scheduler: Scheduler = None,
    checkpoint: PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    **settings: Any,
) -> Plan:
    """Return the slabs, the memory, the disk and the time that `reconstruct` would take.

    It reads no data, and raises the same error as `reconstruct` if the job does not fit.

    Examples
    --------
    >>> from odl_caol import random_phantom, scanner_geometry, simulate_scan
    >>> scan = simulate_scan(random_phantom(64), 3.0, scanner_geometry(views=30))
    >>> plan_reconstruction(scan).shape
    (1, 64, 64)
    """
    given = settings_of(scan, method, settings)
    scan = known.applied(scan) if (known := as_calibration(calibration)) else scan
    run = unread_run(unread(scan), given, view_step, scheduler)
    return plan_of(run, _bytes_per_voxel(*_files(scan, out, checkpoint)))


def reconstruct(
    scan: Scan | LazyScan,
    method: str = "caol",
    *,
    out: Outputs = None,
    view_step: int = 1,
    scheduler: Scheduler = None,
    checkpoint: PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    progress: Callable[[float], object] | bool | None = None,
    callback: StepCallback | None = None,
    command: str | None = None,
    dtype: DTypeLike | None = None,
    value_range: Sequence[float] | None = None,
    **settings: Any,
) -> Reconstruction:
    """Reconstruct a scan. No parameter is needed: the data sets them.

    Parameters
    ----------
    scan
        From `open_scan`, `load_scan`, `simulate_scan` or `Scan`.
    method, **settings
        See `Settings`; most often ``preset``, ``strength``, ``filters`` and ``backend``.
    out
        A file, or several, to write the image to; see `save_reconstruction` for the formats. A
        stack then goes to disk slice by slice, and the same call resumes after an interruption.
    view_step
        Use every so many views.
    scheduler
        A Dask client or scheduler name, over which a stack's slices are spread.
    checkpoint
        The file that keeps the finished slices. With ``out`` it is ``OUT.checkpoint`` by default,
        and is deleted at the end. While the call runs, another on this file or on an output is
        refused.
    calibration
        From `calibrate`, or its file. It gives a centre that is ``"auto"``, and for the scan that
        it was made from, it spares the search for faults.
    progress
        True shows a bar, in a terminal or a notebook. A function is called with the share of the
        work that is done.
    callback
        Called after each step with the ODL element on the internal grid; not with a scheduler.
    command
        What a report, ``out="report.html"``, names as having made it.
    dtype, value_range
        ``"uint8"`` or ``"uint16"`` for the files of ``out``, and the two values in 1/mm that become
        0 and the largest number. The result's own image stays in 1/mm.

    Returns
    -------
    Reconstruction
        The image in 1/mm, with the settings and what was found wrong with the scan.

    Examples
    --------
    >>> from odl_caol import compare, random_phantom, scanner_geometry, simulate_scan
    >>> truth = random_phantom(128)
    >>> scan = simulate_scan(truth, 3.0, scanner_geometry(views=30), size=64)
    >>> errors = [compare(reconstruct(scan, name), truth).rmse_hu for name in ("caol", "fbp")]
    >>> errors[0] < errors[1] / 2
    True
    """
    given = settings_of(scan, method, settings)
    levels = Levels.of(dtype, value_range)
    for name in given.ignored:
        warnings.warn(f"{name} does not apply to the method {method!r}", stacklevel=2)
    if scheduler is not None and callback is not None:
        raise ValueError("a callback cannot follow steps on other workers: use progress instead")
    scan = as_run(scan, given, known := as_calibration(calibration))
    outputs, kept = _files(scan, out, checkpoint)
    bar = progress_bar("reconstructing") if progress is True else nullcontext(progress or None)
    with locked(*outputs, kept), bar as show:
        run = unread_run(unread(scan), given, view_step, scheduler)
        if scheduler is None and given.backend != "auto":  # refused before any data is read
            given.placed()
        check_run(run, _bytes_per_voxel(outputs, kept))
        run, sink = _started(scan, run, given, kept, known)
        if isinstance(scan, LazyScan):  # a `Scan` has given these as it was made
            warn_of(run.setup.findings)
        history = fill([run], {0: sink}, show, callback)
        record = final_record(run, sink)
        _write(run, sink, record, outputs, command, levels)
        image = finished_image(sink, bool(outputs), kept)
    picture, frame = image if scan.is_stack else image[0], getattr(scan, "frame", None)
    return Reconstruction(
        picture,
        run.setup.image.pixel_size,
        record,
        history,
        run.adapted,
        frame,
        all_findings(run, sink),
    )
