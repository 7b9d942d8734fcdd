"""The way of a run's slices into its sink."""

import itertools
import math
import tempfile
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from odl_caol.ct.data.findings import Finding, summary, warn_of
from odl_caol.ct.methods.schedules import StepCallback
from odl_caol.ct.preprocess.defects import NO_USABLE_RAY
from odl_caol.ct.run.dispatch import jobs_of
from odl_caol.ct.run.job import Finished
from odl_caol.ct.run.run import Run
from odl_caol.ct.run.settings import method_of
from odl_caol.ct.run.sinks import Target
from odl_caol.ct.run.workers import across_workers
from odl_caol.filters.storage import digest_of
from odl_caol.kernels.astra_calls import GpuError
from odl_caol.machine.devices import is_out_of_memory, release_memory
from odl_caol.solvers.bpegm import History
from odl_caol.spaces.elements import Element
from odl_caol.storage.files import software
from odl_caol.storage.records import Record

THINNEST_RETRY = 2  # slices
NEARLY_DONE = 0.99


def _scratch_files(sink: Target, files: ExitStack) -> Iterator[Path]:
    """Name files beside the checkpoint, where workers see them and a repeated run reuses them."""
    if stem := sink.path:
        stem.parent.mkdir(parents=True, exist_ok=True)
    else:
        stem = Path(files.enter_context(tempfile.TemporaryDirectory()), "scan")
    for number in itertools.count():
        path = stem.with_name(f".{stem.name}.rows{number}")
        files.callback(path.unlink, missing_ok=True)
        yield path


def _slab_size(runs: Sequence[Run]) -> int:
    return min(run.slab_size for run in runs)


def _retreat(runs: Sequence[Run], size: int, error: RuntimeError) -> tuple[Sequence[Run], int]:
    """Return the runs and the size of their slabs to try after a GPU has failed."""
    settings = runs[0].settings
    if size > THINNEST_RETRY:
        size = math.ceil(size / 2)
        cure = f"slabs of {size} slices"
    elif settings.backend == "auto" and settings.named_device is None:
        runs = [run.with_settings(backend="native") for run in runs]
        size, cure = _slab_size(runs), "the CPU"
    elif isinstance(error, GpuError):
        raise error
    else:
        raise MemoryError("the job does not fit the GPU. Try --bin 2, or --device cpu.") from error
    warnings.warn(f"the GPU failed or ran out of memory, so {cure} will be tried", stacklevel=2)
    return runs, size


def _done(sinks: Mapping[int, Target]) -> set[int]:
    """Return the slices that all ``sinks`` have."""
    return set.intersection(*(set(sink.records) for sink in sinks.values()))


def _results(
    runs: Sequence[Run], sinks: Mapping[int, Target], after_step: StepCallback
) -> Generator[tuple[int, Finished]]:
    """Yield the missing slices, each with the size of its slab."""
    size, scheduler = _slab_size(runs), runs[0].scheduler
    while True:
        try:
            with ExitStack() as files:
                scratch = _scratch_files(next(iter(sinks.values())), files)
                jobs = jobs_of(runs, _done(sinks), size, scratch)
                if scheduler is None:
                    yield from ((size, one) for job in jobs for one in job.results(after_step))
                else:
                    yield from ((size, one) for one in across_workers(jobs, scheduler))
            return
        except RuntimeError as error:
            if not (isinstance(error, GpuError) or is_out_of_memory(error)):
                raise
            runs, size = _retreat(runs, size, error)
        release_memory()


def _numbered(run: Run, by_index: dict[int, tuple[Finding, ...]]) -> tuple[Finding, ...]:
    """Return one finding of each kind, which in a stack names the detector's row."""
    if not run.reader.is_stack:
        return by_index[0]
    if run.setup.image.z_grid:  # a cone's findings name their rows already
        found = [one for index in sorted(by_index, reverse=True) for one in by_index[index]]
        return tuple({one.kind: one for one in found}.values())
    numbers = run.reader.numbers[:: run.reader.binning]
    return summary({numbers[index]: by_index[index] for index in sorted(by_index)})


def fill(
    runs: Sequence[Run],
    sinks: Mapping[int, Target],
    progress: Callable[[float], object] | None = None,
    callback: StepCallback | None = None,
    warn: Callable[[int, Sequence[Finding]], object] = lambda _, found: warn_of(found),
) -> History:
    """Put the missing slices into the ``sinks``, and return the history of the last.

    The ``runs`` are solved together, and a sink has the number of its run. A run without one only
    helps the others. ``warn`` gets that number with the first finding of each kind.
    """
    count, history, steps = runs[0].setup.slices, History(), itertools.count(1)
    total_steps = method_of(runs[0].settings).total_steps() + 1
    told, at_once, shown = set[tuple[int, str]](), _slab_size(runs), 0.0

    def finished() -> int:
        return min(len(sink.records) for sink in sinks.values())

    def show(done: float) -> None:
        nonlocal shown
        if progress is not None and done >= shown:  # a slab that is tried again starts over
            progress((shown := done) / count)

    def after_step(x: Element) -> None:
        of_slab = min(next(steps) / total_steps, NEARLY_DONE)  # it may take more steps than usual
        show(finished() + min(at_once, count - finished()) * of_slab)
        if callback is not None:
            callback(x)

    def tell(channel: int, by_index: dict[int, tuple[Finding, ...]]) -> None:
        found = _numbered(runs[channel], by_index)
        news = [finding for finding in found if (channel, finding.kind) not in told]
        told.update((channel, finding.kind) for finding in news)
        warn(channel, news)

    for channel, sink in sinks.items():
        warn(channel, runs[channel].calibration.findings)
        if sink.records:
            tell(channel, {index: record.findings for index, record in sink.records.items()})
    with closing(_results(runs, sinks, after_step)) as results:
        for at_once, (channel, index, picture, record, history) in results:  # noqa: B007
            steps = itertools.count(1)
            if channel not in sinks:
                continue
            tell(channel, {index: record.findings})
            if index not in sinks[channel].records:  # it may be of an earlier run with other slabs
                sinks[channel].put(index, picture, record)
            if (index + 1) % at_once == 0 or index + 1 == count:
                show(finished())
    return history


def all_findings(run: Run, sink: Target) -> tuple[Finding, ...]:
    """Return those of opening the scan, of its calibration, and of its finished slices."""
    by_slice = {index: sink.records[index].findings for index in range(run.setup.slices)}
    return *run.setup.findings, *run.calibration.findings, *_numbered(run, by_slice)


def final_record(run: Run, sink: Target) -> Record:
    """Return the run's record with what the finished slices add to it."""
    slices = [sink.records[index] for index in range(run.setup.slices)]
    if all(any(finding.kind == "blank" for finding in one.findings) for one in slices):
        if not any(one.parameters for one in slices):
            raise ValueError(f"the data has {NO_USABLE_RAY}")
    parameters = [one.parameters for one in slices]
    place = {name: [getattr(one, name) for one in slices] for name in ("backend", "device")}
    return {
        "software": software(),
        **run.record,
        **({"centre_z": run.setup.centre_z} if run.reader.is_stack else {}),
        **{name: one[0] if len(set(one)) == 1 else one for name, one in place.items() if any(one)},
        "parameters": parameters if run.reader.is_stack else parameters[0],
        **({"adapted_filters": digest_of(run.adapted)} if run.adapted else {}),
        **({"calibration": fitted} if (fitted := run.calibration.described(run.setup)) else {}),
        "findings": [finding.message for finding in all_findings(run, sink)],
        **({"held_out_misfit": run.held_out_misfit} if run.held_out_misfit is not None else {}),
    }
