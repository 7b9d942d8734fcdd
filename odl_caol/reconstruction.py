"""Reconstruction of a scan or a stack of slices, into memory or into files."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from odl_caol._activity import activity
from odl_caol._checks import suggestion, whole
from odl_caol._files import PathLike
from odl_caol._locks import locked
from odl_caol._models import Model
from odl_caol._progress import progress_bar
from odl_caol._slice_file import begun_with
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.loading.lazy import LazyScan
from odl_caol.ct.loading.scan import Scan
from odl_caol.ct.methods.schedules import StepCallback
from odl_caol.ct.preprocess.corrections import Corrections
from odl_caol.ct.run import version1
from odl_caol.ct.run.estimate import Plan, check_disk, plan_of
from odl_caol.ct.run.plan import Run
from odl_caol.ct.run.record import job_of
from odl_caol.ct.run.result import Reconstruction
from odl_caol.ct.run.resuming import (
    warn_of_another_solver,
    with_stored_bank,
    with_stored_model,
    without_calibration,
)
from odl_caol.ct.run.review import review_of
from odl_caol.ct.run.rows import has_thin_slices
from odl_caol.ct.run.settings import Settings
from odl_caol.ct.run.sinks import FileSink, MemorySink, Sink
from odl_caol.ct.run.stream import fill, final_record
from odl_caol.ct.run.workers import Scheduler
from odl_caol.io.guard import check_output
from odl_caol.io.writers.output import bytes_per_voxel, check_image_output, is_report, write_volume
from odl_caol.io.writers.volume import Volume
from odl_caol.training.fitting import (
    adapted,
    adapts,
    calibrated,
    held_out_views,
    stored_fit,
    with_stored_fit,
)
from odl_caol.training.own_views import adapted_bank

Outputs = PathLike | Sequence[PathLike] | None


def _settings(scan: Scan | LazyScan, method: str, options: dict[str, Any]) -> Settings:
    if not isinstance(scan, Scan | LazyScan):
        raise TypeError(f"scan must be a Scan, as load_scan returns, got {type(scan).__name__}")
    known = [field.name for field in fields(Settings)]
    for name in options.keys() - known:
        raise TypeError(f"reconstruct has no option {name!r}. {suggestion(name, known)}")
    return Settings(method=method, **options)


def _run(
    scan: Slab | LazyScan, chosen: Settings, view_step: int, scheduler: Scheduler = None
) -> Run:
    """Return the run, at the rule's strength for as long as that is ``"auto"``."""
    chosen = replace(chosen, strength=1.0) if chosen.strength == "auto" else chosen
    return Run(scan, chosen, whole("the view step", view_step), scheduler)


class HeldOut:
    """`held_out_misfit` and `held_out_error` of one scan, which is read and calibrated once."""

    def __init__(
        self, scan: Scan | LazyScan, method: str, *, view_step: int = 1, **settings: Any
    ) -> None:
        self._given = given = _settings(scan, method, settings)
        self._run = calibrated(_run(scan, given.with_preset(has_thin_slices(scan)), view_step))

    def misfit(self) -> float:
        """See `held_out_misfit`."""
        return held_out_views(adapted(self._run, self._given), self._given.strength).misfit()

    def error(self) -> float:
        """See `held_out_error`."""
        run, given = self._run, self._given
        if run.header.geometry.is_free:
            raise ValueError(
                "the image's error is estimated from one row, which needs a circular scan"
            )
        row = run.sample.prepared_row(run.calibration, given.wanted_corrections).stacked()
        if len(getattr(given.with_preset().filters, "filter_shape", ())) == 3:
            given = replace(given, filters=None)
        run = run.with_fields(settings=given.with_preset())
        if adapts(given, run.settings):
            run = run.with_fields(adapted=adapted_bank([row], run.settings))
        # The estimate fits the unused views' own shifts.
        unshifted = replace(run.calibration, shifts=None)
        all_views = run.sample.of_all_views().prepared_row(unshifted, Corrections.of(False))
        return held_out_views(run, given.strength, row).image_error(all_views)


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


def _checked_disk(run: Run, outputs: list[Path], kept: Path | None) -> float:
    """Return the bytes that a run has yet to write, or refuse."""
    _ = run.planned_slab_size  # a job that fits no memory is refused for that, and not for the disk
    voxels = run.scan.volume_slices * math.prod(run.outline.image_shape)
    sizes = {kept: 4.0 * voxels} if kept and not kept.exists() else {}
    sizes |= {path: bytes_per_voxel(path) * voxels for path in outputs}
    check_disk(sizes)
    return sum(sizes.values())


def plan_reconstruction(
    scan: Scan | LazyScan,
    method: str = "caol",
    *,
    out: Outputs = None,
    view_step: int = 1,
    scheduler: Scheduler = None,
    checkpoint: PathLike | None = None,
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
    chosen = _settings(scan, method, settings).with_preset(has_thin_slices(scan))
    run = _run(scan, chosen, view_step, scheduler)
    return plan_of(run, _checked_disk(run, *_files(scan, out, checkpoint)))


def reconstruct(
    scan: Scan | LazyScan,
    method: str = "caol",
    *,
    out: Outputs = None,
    view_step: int = 1,
    scheduler: Scheduler = None,
    checkpoint: PathLike | None = None,
    progress: Callable[[float], object] | bool | None = None,
    callback: StepCallback | None = None,
    command: str | None = None,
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
    progress
        True shows a bar, in a terminal or a notebook. A function is called with the share of the
        work that is done.
    callback
        Called after each step with the ODL element on the internal grid; not with a scheduler.
    command
        What a report, ``out="report.html"``, names as having made it.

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
    given = _settings(scan, method, settings)
    for name in given.ignored:
        warnings.warn(f"{name} does not apply to the method {method!r}", stacklevel=2)
    if scheduler is not None and callback is not None:
        raise ValueError("a callback cannot follow steps on other workers: use progress instead")
    if isinstance(scan, LazyScan) and not given.wanted_corrections.air:
        scan = scan.with_one_flat()
    outputs, kept = _files(scan, out, checkpoint)
    bar = progress_bar("reconstructing") if progress is True else nullcontext(progress or None)
    with locked(*outputs, kept), bar as show:
        begun, volume = begun_with(kept), has_thin_slices(scan)
        stored, is_old = begun.settings, begun.model == Model.PLAIN
        is_uncalibrated = begun.model < Model.CALIBRATED
        used: Slab | LazyScan = scan
        if stored and is_uncalibrated:
            used, given = without_calibration(scan, given, stored)
        chosen = (
            given.with_preset(volume, plain=True)
            if is_old
            else with_stored_bank(given, volume, begun)
        )
        if scheduler is None and chosen.backend != "auto":  # refused before any data is read
            chosen.placed()
        run, choice = _run(used, chosen, view_step, scheduler), {}
        _checked_disk(run, outputs, kept)
        if not is_uncalibrated:
            run = (
                with_stored_fit(run, begun.fitted)
                if begun.fitted
                else adapted(calibrated(run), given)
            )
        if given.strength == "auto":
            with activity("trying strengths"):
                views = held_out_views(run, stored.get("strength", "auto"))
                choice["held_out_misfit"] = views.misfit()
            run = run.with_fields(settings=replace(chosen, strength=views.strength))
        sink: Sink
        if kept is None:
            sink = MemorySink(run.shape)
        elif is_old:
            run, sink = version1.resumed(run, kept)
        else:
            sink = FileSink(
                kept, replace(job_of(run.scan, run.record), fitted=stored_fit(run)), run.shape
            )
        run = with_stored_model(run, begun.model)
        warn_of_another_solver(run, begun.model, len(sink.records))
        history = fill(run, sink, show, callback)
        record, pixel_size = final_record(run, sink) | choice, run.header.pixel_size
        review = None
        if any(map(is_report, outputs)):
            with activity("making FBP and the residual for the report"):
                review = review_of(run, sink.volume(), command)
        for path in outputs:
            with activity(f"writing {path.name}"):
                write_volume(path, Volume(sink.volume(), scan.is_stack, pixel_size, record, review))
        image = sink.array() if outputs or kept is None else np.asarray(sink.volume())
        if outputs and kept is not None and isinstance(sink, MemorySink):
            kept.unlink(missing_ok=True)
    picture, frame = image if scan.is_stack else image[0], getattr(scan, "frame", None)
    return Reconstruction(picture, pixel_size, record, history, run.adapted, frame)
