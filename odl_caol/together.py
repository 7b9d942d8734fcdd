"""Reconstruction of several scans of one object together, or of one scan's frames."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import DTypeLike

from odl_caol.checkpoints.slices import begun_with
from odl_caol.ct.data.findings import Finding, warn_of
from odl_caol.ct.run.plan import Plan, check_run, plan_of
from odl_caol.ct.run.result import Reconstruction
from odl_caol.ct.run.review import review_of
from odl_caol.ct.run.run import Run
from odl_caol.ct.run.settings import Settings
from odl_caol.ct.run.sinks import SinkPart
from odl_caol.ct.run.stream import all_findings, fill, final_record
from odl_caol.ct.run.workers import Scheduler
from odl_caol.ct.scans.calibrating import as_calibration, calibrated
from odl_caol.ct.scans.calibration import Calibration
from odl_caol.ct.scans.channels import Channel, channels_of, check_grids, scans_of, windows_of
from odl_caol.ct.scans.identity import joint_sink_for
from odl_caol.ct.scans.lazy import LazyScan, opened, unread
from odl_caol.ct.scans.scan import Scan
from odl_caol.feedback.progress import progress_bar
from odl_caol.feedback.stages import stage
from odl_caol.io.guard import check_output, refuse_inputs
from odl_caol.io.writers import output
from odl_caol.io.writers.levels import Levels
from odl_caol.io.writers.series import paths_of, write_series
from odl_caol.io.writers.volume import Volume
from odl_caol.reconstruction import Outputs, as_run, finished_image, settings_of, unread_run
from odl_caol.solvers.bpegm import History
from odl_caol.storage.files import PathLike
from odl_caol.storage.locks import locked
from odl_caol.storage.records import Record

Scans = Scan | LazyScan | Iterable[Scan | LazyScan]
JOINT_TIME = 1.1  # over that of solving apart, as benchmarks/together.py measures it


class _Request:
    """The checked arguments of `reconstruct_together`. No data is read to make it."""

    def __init__(
        self,
        scans: Scans,
        method: str,
        frames: int | None,
        out: Outputs,
        checkpoint: PathLike | None,
        calibration: Calibration | PathLike | None,
        options: dict[str, Any],
    ) -> None:
        listed = scans_of(scans)
        self.given = _joint_settings(settings_of(listed[0], method, options))
        self.known = as_calibration(calibration)
        listed = [as_run(scan, self.given, self.known) for scan in listed]
        self.channels = channels_of(listed, frames)
        self.windows = list(windows_of(len(self.channels), method != "fbp"))
        patterns = [out] if isinstance(out, str | os.PathLike) else out or []
        names = [one.name for one in self.channels]
        # For each pattern, a file for each channel or one for all.
        self.outputs = [paths_of(Path(pattern), names) for pattern in patterns]
        inputs, slices = [one for scan in listed for one in scan.inputs], listed[0].volume_slices
        paths = [output.image_output(path) for paths in self.outputs for path in paths]
        refuse_inputs([one for path in paths for one in output.touched_files(path, slices)], inputs)
        if checkpoint is None and paths:
            checkpoint = f"{paths[0]}.checkpoint"
        self.checkpoint = None if checkpoint is None else check_output(checkpoint, inputs)

    def runs(self, view_step: int, scheduler: Scheduler) -> list[Run]:
        """Return those of the channels, or refuse them. No data is read."""
        readers = [one.of(unread(one.scan)) for one in self.channels]
        if not any(one.setup.geometry.centre_is_unknown for one in readers):
            check_grids(self.channels, readers)  # else the default grid is not yet known
        together = max(len(window.solved) for window in self.windows)
        return [
            replace(unread_run(reader, self.given, view_step, scheduler), channels=together)
            for reader in readers
        ]

    @property
    def bytes_per_voxel(self) -> dict[Path, float]:
        """Those of each file that is yet to be written, for a voxel of one channel."""
        count, kept = len(self.channels), self.checkpoint
        sizes = {kept: 4.0 * count} if kept and not kept.exists() else {}
        return sizes | {one[0]: count * output.bytes_per_voxel(one[0]) for one in self.outputs}

    def started(self, runs: list[Run]) -> list[Run]:
        """Return the ``runs`` with their scans opened and calibrated, and with no rows kept."""
        readers = [one.of(opened(one.scan)) for one in self.channels]
        check_grids(self.channels, readers)
        stored = (begun_with(self.checkpoint).fitted or {}).get("scans", [])
        started = []
        for channel, run, reader in zip(self.channels, runs, readers, strict=True):
            run = run.with_reader(reader)
            if len(stored) == len(runs):
                run = run.with_fitted(stored[channel.number])
            else:  # what a calibration found in all views does not hold for a frame
                run = calibrated(channel.scan, run, None if channel.views else self.known)
            started.append(run.with_reader(reader))
        return started


def _joint_settings(given: Settings) -> Settings:
    if given.strength == "auto":
        raise ValueError('strength="auto" does not apply to scans that are solved together')
    if given.initial is not None:
        raise ValueError("initial does not apply to scans that are solved together")
    return given


def _warner(channels: Sequence[Channel]) -> Callable[[int, int, Iterable[Finding]], None]:
    """Return what warns of a channel's findings. Of a scan's frames, each kind is given once."""
    told = set[str]()

    def warn(first: int, index: int, findings: Iterable[Finding]) -> None:
        channel = channels[first + index]
        for one in findings:
            if not (channel.views and one.kind in told):
                told.add(one.kind)
                warn_of([replace(one, message=f"{channel.label}: {one.message}")])

    return warn


def _fill(
    request: _Request,
    runs: list[Run],
    sinks: list[SinkPart],
    show: Callable[[float], object] | None,
) -> list[History]:
    """Solve window after window. Return the history of each channel's window."""
    warn, histories = _warner(request.channels), []
    for channel, run in zip(request.channels, runs, strict=True):
        if isinstance(channel.scan, LazyScan):  # a `Scan` has given these as it was made
            warn(0, channel.number, run.setup.findings)

    def progress(kept: range, share: float) -> None:
        if show:
            show((kept.start + share * len(kept)) / len(runs))

    for solved, kept in request.windows:
        # These are copies, so that the rows which they read go with the window.
        own = [runs[number].with_reader(runs[number].reader) for number in solved]
        targets = {number - solved.start: sinks[number] for number in kept}
        history = fill(own, targets, partial(progress, kept), warn=partial(warn, solved.start))
        histories += [history] * len(kept)
    return histories


def _volume(run: Run, sink: SinkPart, record: Record) -> Volume:
    return Volume(sink.volume(), run.reader.is_stack, run.setup.image.pixel_size, record)


def _reviewed(run: Run, volume: Volume, command: str | None, copies: int) -> Volume:
    run = replace(run.with_reader(run.reader), channels=1)
    return replace(volume, review=review_of(run, volume.pictures, command, copies))


def _write(
    paths: list[Path],
    runs: list[Run],
    volumes: list[Volume],
    command: str | None,
    levels: Levels | None,
) -> None:
    """Write the ``volumes``: each to one of the ``paths``, or all to the only one."""
    is_series = len(paths) < len(volumes)
    each: Iterable[Volume] = volumes
    if output.is_report(paths[0]):
        copies = len(volumes) if is_series else 1
        each = map(partial(_reviewed, command=command, copies=copies), runs, volumes)
    with stage(f"writing {paths[0].name}"):
        if is_series:
            write_series(paths[0], list(each), levels)
            return
        for path, volume in zip(paths, each, strict=True):
            with locked(path if path != paths[0] else None):  # the run holds the first all along
                output.write_volume(path, volume, levels)


def plan_together(
    scans: Scans,
    method: str = "caol",
    *,
    frames: int | None = None,
    out: Outputs = None,
    view_step: int = 1,
    scheduler: Scheduler = None,
    checkpoint: PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    **settings: Any,
) -> Plan:
    """Return the `Plan` of `reconstruct_together`. Its shape and slabs are those of one image."""
    request = _Request(scans, method, frames, out, checkpoint, calibration, settings)
    runs = request.runs(view_step, scheduler)
    plans = [plan_of(run, request.bytes_per_voxel) for run in runs]
    seconds = sum(plans[number].seconds for one in request.windows for number in one.solved)
    thinnest = min(plans, key=lambda plan: plan.slab_slices)
    return replace(thinnest, seconds=seconds * (JOINT_TIME if runs[0].channels > 1 else 1))


def reconstruct_together(
    scans: Scans,
    method: str = "caol",
    *,
    frames: int | None = None,
    out: Outputs = None,
    view_step: int = 1,
    scheduler: Scheduler = None,
    checkpoint: PathLike | None = None,
    calibration: Calibration | PathLike | None = None,
    progress: Callable[[float], object] | bool | None = None,
    command: str | None = None,
    dtype: DTypeLike | None = None,
    value_range: Sequence[float] | None = None,
    **settings: Any,
) -> list[Reconstruction]:
    """Reconstruct scans of one object at several energies or times, each with the others' help.

    Filters across the scans are learned from their own first images, and join the spatial prior.
    The gain is largest where each scan has few views, at other angles than the rest. A scan that
    does not show the same object as the others is solved apart, with a warning.

    Parameters
    ----------
    scans
        Scans in the order of their energies or times, each with its own views and dose. Their
        images must have the same grid. More than eight are solved in windows that overlap.
    method, **settings
        As for `reconstruct`, but for ``initial`` and ``strength="auto"``. ``"fbp"`` joins nothing.
    frames
        Cuts a single scan into that many, of views that were taken one after another.
    out
        A file, or several. In its name, ``{name}`` stands for each scan file's name and ``{frame}``
        for the number of a scan or frame. Without either, OME-Zarr and a report get a further axis.
        The images then stay on the disk, so that memory hardly grows with the series.
    checkpoint
        The one file that keeps all finished slices. By default it lies beside the first output.
    view_step, scheduler, calibration, progress, command, dtype, value_range
        As for `reconstruct`. Frames take only the centre of rotation from a ``calibration``.

    Returns
    -------
    list of Reconstruction
        One for each scan or frame. Its ``settings["together"]`` say which it is.

    Examples
    --------
    >>> from odl_caol import random_phantom, scanner_geometry, simulate_scan
    >>> truth = random_phantom(128)
    >>> scan = simulate_scan(truth, 3.0, scanner_geometry(views=40), size=64)
    >>> low, high = reconstruct_together([scan.take(range(0, 40, 2)), scan.take(range(1, 40, 2))])
    >>> low.image.shape, high.settings["together"]["number"]
    ((64, 64), 1)
    """
    request = _Request(scans, method, frames, out, checkpoint, calibration, settings)
    levels, channels, kept = Levels.of(dtype, value_range), request.channels, request.checkpoint
    for name in request.given.ignored:
        warnings.warn(f"{name} does not apply to the method {method!r}", stacklevel=2)
    bar = progress_bar("reconstructing") if progress is True else nullcontext(progress or None)
    with locked(*(paths[0] for paths in request.outputs), kept), bar as show:
        runs = request.runs(view_step, scheduler)
        for run in runs:
            check_run(run, request.bytes_per_voxel)
        runs = request.started(runs)
        whole = joint_sink_for(channels, runs, kept)
        sinks = [SinkPart(whole, number, runs[0].setup.slices) for number in range(len(runs))]
        histories = _fill(request, runs, sinks, show)
        records = [
            final_record(run, sink) | {"together": channel.record(len(channels))}
            for channel, run, sink in zip(channels, runs, sinks, strict=True)
        ]
        volumes = list(map(_volume, runs, sinks, records))
        for paths in request.outputs:
            _write(paths, runs, volumes, command, levels)
        image = finished_image(whole, bool(request.outputs), kept)
    return [
        Reconstruction(
            image[sink.places] if run.reader.is_stack else image[sink.places.start],
            run.setup.image.pixel_size,
            records[channel.number],
            histories[channel.number],
            frame=getattr(channel.scan, "frame", None),
            findings=all_findings(run, sink),
        )
        for channel, run, sink in zip(channels, runs, sinks, strict=True)
    ]
