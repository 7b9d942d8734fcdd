"""Reconstruction of a scan or a stack of slices."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol._checkpoint import Checkpoint, fingerprint
from odl_caol._checks import fits_in_memory, optional_module, suggestion
from odl_caol._files import PathLike, software
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.preprocess.scan import Scan
from odl_caol.ct.run.pipeline import SlicePipeline, check_memory
from odl_caol.ct.run.settings import Settings
from odl_caol.kernels.runtime import single_threaded_blas
from odl_caol.solvers.bpegm import History

SLICES_IN_FLIGHT_PER_THREAD = 2
SliceResult = tuple[NDArray, dict[str, Any], History]


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The result of `reconstruct`. ``numpy.asarray`` gives its image.

    Attributes
    ----------
    image
        The picture in 1/mm, or ``(slices, rows, columns)`` for a stack.
    pixel_size
        In mm.
    settings
        The version, the settings, and under ``"parameters"`` those that the data gave (a list for
        a stack), as plain JSON values.
    history
        The last run of BPEG-M on the last slice that was computed.
    """

    image: NDArray
    pixel_size: float
    settings: dict[str, Any]
    history: History

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.array(self.image, dtype=dtype, copy=copy)


def _solve_slice(scan: Scan, settings: Settings, callback: Any = None) -> SliceResult:
    with single_threaded_blas():
        return SlicePipeline(scan, settings).run(callback)


def _across_workers(scans: list[Scan], settings: Settings, scheduler: Any) -> Iterator[SliceResult]:
    """Yield results in order, a batch at a time so that a checkpoint can keep up."""
    dask = optional_module("dask", extra="dask")
    threads = sum(scheduler.nthreads().values()) if hasattr(scheduler, "nthreads") else 4
    batch = SLICES_IN_FLIGHT_PER_THREAD * max(threads, 1)
    for first in range(0, len(scans), batch):
        # Bound outside the graph: Dask would take the data classes apart and build them anew.
        jobs = [_SliceJob(scan, settings) for scan in scans[first : first + batch]]
        tasks = [dask.delayed(job, name=None, pure=False)() for job in jobs]
        yield from dask.compute(*tasks, scheduler=scheduler)


class _SliceJob:
    def __init__(self, scan: Scan, settings: Settings) -> None:
        self.scan, self.settings = scan, settings

    def __call__(self) -> SliceResult:
        return _solve_slice(self.scan, self.settings)


def _describe(scan: Scan, settings: Settings) -> dict[str, Any]:
    record = {field.name: getattr(settings, field.name) for field in fields(settings)}
    if (bank := settings.filters) is not None:
        digest = fingerprint(bank.kernels, bank.weights, bank.thresholds)
        record["filters"] = {"shape": bank.kernels.shape, "digest": digest, **bank.training}
    if settings.initial is not None:
        record["initial"] = {"digest": fingerprint(np.asarray(settings.initial))}
    geometry = {key: value for key, value in vars(scan.geometry).items() if key != "angles"}
    record = {
        **{key: value for key, value in record.items() if value is not None},
        "geometry": {key: value for key, value in geometry.items() if value != math.inf},
        "views": scan.geometry.views,
        "image_shape": scan.image_shape,
        "pixel_size": scan.pixel_size,
    }
    return json.loads(json.dumps(record, default=lambda value: np.asarray(value).tolist()))


def reconstruct(
    scan: Scan,
    method: str = "caol",
    *,
    view_step: int = 1,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    progress: Callable[[float], Any] | None = None,
    callback: Callable[[Any], Any] | None = None,
    **settings: Any,
) -> Reconstruction:
    """Reconstruct a scan. No parameter is needed: the data sets them.

    Parameters
    ----------
    scan
        From `load_scan`, `simulate_scan` or `Scan`.
    method, **settings
        See `Settings`; most often ``preset``, ``strength``, ``filters`` and ``backend``.
    view_step
        Use every so many views.
    scheduler
        A Dask client or scheduler name, over which a stack's slices are spread.
    checkpoint
        A file that keeps a stack's finished slices. The same call resumes from it.
    progress
        Called with the share of the work that is done.
    callback
        Called after each step with the ODL element on the internal grid; not with a scheduler.

    Examples
    --------
    >>> from odl_caol import compare, random_phantom, scanner_geometry, simulate_scan
    >>> truth = random_phantom(128)
    >>> scan = simulate_scan(truth, 3.0, scanner_geometry(views=30), size=64)
    >>> errors = [compare(reconstruct(scan, name), truth).rmse_hu for name in ("caol", "fbp")]
    >>> errors[0] < errors[1] / 2
    True
    """
    if not isinstance(scan, Scan):
        raise TypeError(f"scan must be a Scan, as load_scan returns, got {type(scan).__name__}")
    known = [field.name for field in fields(Settings)]
    for name in settings.keys() - known:
        raise TypeError(f"reconstruct has no option {name!r}. {suggestion(name, known)}")
    if scheduler is not None and callback is not None:
        raise ValueError("a callback cannot follow steps on other workers: use progress instead")
    chosen = Settings(method=method, **settings).resolved()
    scan = scan if view_step == 1 else scan.every_nth_view(view_step)
    slices = scan.slices()
    check_memory(scan, Grid(scan.image_shape, scan.pixel_size).refined(chosen.refinement or 1))
    fits_in_memory(
        f"a stack of {len(slices)} images", 8 * len(slices) * math.prod(scan.image_shape)
    )
    reach = max(scan.image_shape) * scan.pixel_size / 2
    if scan.geometry.detector != "parallel" and reach >= scan.geometry.source_to_center:
        raise ValueError(
            f"image.size and image.pixel_size reach {reach:.4g} mm from the axis, "
            f"past the source at source_to_center = {scan.geometry.source_to_center}"
        )
    record = _describe(scan, chosen)
    images = np.zeros((len(slices), *scan.image_shape), np.float32)
    parameters: list[dict[str, Any]] = []
    saver, history = None, History()
    if checkpoint is not None:
        job = fingerprint(record, scan.sinogram, scan.weights, scan.geometry.angles)
        saver = Checkpoint(checkpoint, job)
        if saved := saver.load():
            parameters = json.loads(str(saved["parameters"]))
            images[: len(parameters)] = saved["images"]
    steps, total_steps = 0, SlicePipeline(slices[0], chosen).total_steps + 1

    def after_step(x: Any) -> None:
        nonlocal steps
        steps += 1
        if progress is not None:
            progress((len(parameters) + steps / total_steps) / len(slices))
        if callback is not None:
            callback(x)

    remaining = slices[len(parameters) :]
    if scheduler is None:
        results: Iterator[SliceResult] = (
            _solve_slice(one, chosen, after_step) for one in remaining
        )
    else:
        results = _across_workers(remaining, chosen, scheduler)
    for result in results:
        images[len(parameters)], used, history = result
        parameters.append(used)
        steps = 0
        if saver is not None and (saver.due or len(parameters) == len(slices)):
            saver.save({"images": images[: len(parameters)], "parameters": json.dumps(parameters)})
        if progress is not None:
            progress(len(parameters) / len(slices))
    record = {
        "software": software(),
        **record,
        "parameters": parameters if scan.is_stack else parameters[0],
    }
    return Reconstruction(images if scan.is_stack else images[0], scan.pixel_size, record, history)
