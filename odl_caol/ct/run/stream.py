"""The way of a run's slices into its sink."""

import itertools
import math
import tempfile
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from odl_caol.ct.data.findings import Finding, summary, warn_of
from odl_caol.ct.methods.schedules import StepCallback
from odl_caol.ct.preprocess.defects import NO_USABLE_RAY
from odl_caol.ct.run.dispatch import jobs_of
from odl_caol.ct.run.job import Finished
from odl_caol.ct.run.run import Run
from odl_caol.ct.run.settings import method_of
from odl_caol.ct.run.sinks import FileSink, Target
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
    if isinstance(sink, FileSink):
        stem = sink.path
        stem.parent.mkdir(parents=True, exist_ok=True)
    else:
        stem = Path(files.enter_context(tempfile.TemporaryDirectory()), "scan")
    for number in itertools.count():
        path = stem.with_name(f".{stem.name}.rows{number}")
        files.callback(path.unlink, missing_ok=True)
        yield path


def _retreat(run: Run, size: int, error: RuntimeError) -> tuple[Run, int]:
    """Return the run and the size of its slabs to try after a GPU has failed."""
    if size > THINNEST_RETRY:
        size = math.ceil(size / 2)
        cure = f"slabs of {size} slices"
    elif run.settings.backend == "auto" and run.settings.named_device is None:
        run = run.with_settings(backend="native")
        size, cure = run.slab_size, "the CPU"
    elif isinstance(error, GpuError):
        raise error
    else:
        raise MemoryError("the job does not fit the GPU. Try --bin 2, or --device cpu.") from error
    warnings.warn(f"the GPU failed or ran out of memory, so {cure} will be tried", stacklevel=2)
    return run, size


def _results(run: Run, sink: Target, after_step: StepCallback) -> Generator[tuple[int, Finished]]:
    """Yield the missing slices, each with the size of its slab."""
    size = run.slab_size
    while True:
        try:
            with ExitStack() as files:
                jobs = jobs_of(run, set(sink.records), size, _scratch_files(sink, files))
                if run.scheduler is None:
                    yield from ((size, one) for job in jobs for one in job.results(after_step))
                else:
                    yield from ((size, one) for one in across_workers(jobs, run.scheduler))
            return
        except RuntimeError as error:
            if not (isinstance(error, GpuError) or is_out_of_memory(error)):
                raise
            run, size = _retreat(run, size, error)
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
    run: Run,
    sink: Target,
    progress: Callable[[float], object] | None,
    callback: StepCallback | None,
) -> History:
    """Put the missing slices into the sink, and return the history of the last."""
    count, history, steps = run.setup.slices, History(), itertools.count(1)
    total_steps = method_of(run.settings).total_steps() + 1
    told, at_once, shown = set[str](), run.slab_size, 0.0

    def show(done: float) -> None:
        nonlocal shown
        if progress is not None and done >= shown:  # a slab that is tried again starts over
            progress((shown := done) / count)

    def after_step(x: Element) -> None:
        of_slab = min(next(steps) / total_steps, NEARLY_DONE)  # it may take more steps than usual
        share = min(at_once, count - len(sink.records)) * of_slab
        show(len(sink.records) + share)
        if callback is not None:
            callback(x)

    def tell(by_index: dict[int, tuple[Finding, ...]]) -> None:
        news = [finding for finding in _numbered(run, by_index) if finding.kind not in told]
        told.update(finding.kind for finding in news)
        warn_of(news)

    warn_of(run.calibration.findings)
    if sink.records:
        tell({index: record.findings for index, record in sink.records.items()})
    with closing(_results(run, sink, after_step)) as results:
        for at_once, (index, picture, record, history) in results:  # noqa: B007
            tell({index: record.findings})
            if index not in sink.records:  # it may be of an earlier run with other slabs
                sink.put(index, picture, record)
            steps = itertools.count(1)
            if (index + 1) % at_once == 0 or index + 1 == count:
                show(len(sink.records))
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
