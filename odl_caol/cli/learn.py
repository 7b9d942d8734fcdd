"""``odl-caol learn``."""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import odl_caol
from odl_caol.cli.console import (
    Scheduler,
    check_output,
    checkpoint_of,
    dask_scheduler,
    resumable,
)
from odl_caol.cli.options import Binning, Overrides, opened
from odl_caol.feedback.progress import progress_bar

NAMED_STARTS = ("dct", "framelet", "random")
MOST_TASK_IMAGES = 8
# The default number of task-driven steps is this many pixel visits: under an hour on two cores.
TASK_PIXEL_VISITS = 60e6
TAPS_AS_DEAR_AS_PROJECTING = 1200


def _filter_shape(size: str | None) -> tuple[int, ...] | None:
    if size is None:
        return None
    if not re.fullmatch(r"\d+([x,]\d+){0,2}", size.lower()):
        raise ValueError(f"--size must be as in 7, 5x7 or, across slices too, 3x3x3; got {size!r}")
    sizes = tuple(int(part) for part in re.split("[x,]", size.lower()))
    return sizes if len(sizes) > 1 else sizes * 2


@contextmanager
def _training_images(
    paths: list[Path], key: str | None, remove_mean: bool, is_3d: bool
) -> Iterator[Any]:
    if is_3d:
        volumes = (one.pixels / one.white for one in odl_caol.load_volumes(paths, key))
        yield [(one - remove_mean * one.mean()).astype("f4") for one in volumes]
        return
    may_stream = len(paths) == 1 and not remove_mean
    with odl_caol.open_stack(paths[0], key) if may_stream else nullcontext() as stack:
        yield (
            odl_caol.load_images(paths, key=key, remove_mean=remove_mean)
            if stack is None
            else stack
        )


def _learned(
    data: Any, shape: Any, start: Any, iterations: int, scheduler: str | None, **options: Any
) -> Any:
    done = itertools.count(1)
    with dask_scheduler(scheduler) as workers, progress_bar("learning") as show:
        result = odl_caol.learn_filters(
            data,
            shape,
            init="dct" if start is None else start,
            max_iterations=iterations,
            scheduler=workers,
            callback=lambda _: show(next(done) / iterations),
            **options,
        )
    typer.echo(
        f"{result.filters.training['images']} image(s), alpha {result.alpha:.3g}: "
        f"cost {result.costs[0]:.6g} to {result.costs[-1]:.6g} "
        f"in {result.iterations} iterations"
    )
    return result.filters


def _train_for_scan(
    paths: list[Path],
    key: str | None,
    start: Any,
    iterations: int | None,
    scan: Any,
    view_step: int,
    **options: Any,
) -> Any:
    pictures = [odl_caol.read_picture(path, key) for path in odl_caol.picture_files(paths)]
    slices = [
        (image, picture.pixel_size)
        for picture in pictures
        for image in picture.attenuation().reshape(-1, *picture.pixels.shape[-2:])
    ]
    count = min(len(slices), MOST_TASK_IMAGES)
    images, sizes = zip(*(slices[i * len(slices) // count] for i in range(count)), strict=True)
    if iterations is None:
        taps = (odl_caol.load_filters("task") if start is None else start).kernels.size
        work = scan.image_shape[0] * scan.image_shape[1] / 2
        work *= max(1, math.ceil(scan.geometry.views / view_step) / 160) + max(
            1, taps / TAPS_AS_DEAR_AS_PROJECTING
        )
        iterations = max(2 * count, min(300, round(TASK_PIXEL_VISITS / work)))
    with progress_bar("training") as show:
        result = odl_caol.train_for_scan(
            images,
            scan,
            start,
            iterations,
            pixel_sizes=sizes,
            view_step=view_step,
            callback=lambda done, _: show(done / iterations),
            **options,
        )
    if iterations >= 2 * (count := result.filters.training["examples"]):
        change = result.losses[-count:].mean() - result.losses[:count].mean()
        typer.echo(f"the loss on {count} training image(s) changed by {change:+.3f}")
    return result.filters


def _save(output: Path, bank: Any, **origin: Any) -> None:
    """Write a ``bank`` with its ``origin`` on record, and say what it gains."""
    from odl_caol.training.validation import gains_text

    odl_caol.save_filters(output, replace(bank, training={**bank.training, **origin}))
    checkpoint_of(output).unlink(missing_ok=True)
    if gains := bank.training.get("gain"):
        typer.echo(f"gain over the shipped bank, on data not trained on: {gains_text(gains)}")
    typer.echo(f"wrote {output}: {bank}")


def _learn_from_scan(
    scan: Any, output: Path, view_step: int, iterations: int | None, init: str | None
) -> None:
    from odl_caol.checkpoints.archive import HeldPath
    from odl_caol.storage.locks import locked

    checkpoint, inputs = checkpoint_of(output), [*scan.inputs, *([Path(init)] if init else [])]
    check_output(output, inputs, (".npz",))
    check_output(checkpoint, inputs)
    if view_step == 1:
        raise ValueError("give --view-step N, for quicker scans with one in N of this one's views")
    start = odl_caol.load_filters(init) if init else None
    with locked(output, checkpoint), resumable(checkpoint):
        with progress_bar("training") as show:
            result = odl_caol.train_on_good_scan(
                scan,
                view_step,
                iterations,
                filters=start,
                checkpoint=HeldPath(checkpoint),
                progress=show,
            )
        _save(output, result.filters, inputs=[scan.inputs[0].name])


def _refuse(options: dict[str, Any], case: str) -> None:
    for flag in filter(options.get, options):
        raise ValueError(f"{flag} does not apply {case}")


def learn(
    images: Annotated[
        list[Path],
        Argument(help="Image files, stacks or folders of images; or a good scan's file (.toml)."),
    ],
    output: Annotated[Path, Option("--output", "-o", help="The filter file (.npz).")],
    size: Annotated[
        str | None,
        Option(help="A filter's size: 7 (default), 5x7, or 3x3x3 to learn from volumes."),
    ] = None,
    num_filters: Annotated[
        int | None, Option(help="Default: as many as a filter has taps.")
    ] = None,
    alpha: Annotated[
        float | None, Option(help="Larger makes the responses sparser. Default: from the images.")
    ] = None,
    iterations: Annotated[
        int | None, Option(help="Default: 200; with --task or a scan, by size.", min=0)
    ] = None,
    tolerance: Annotated[float, Option(help="Stop at this relative change.")] = 0.0,
    init: Annotated[
        str | None, Option(help="The start: dct (default), framelet, random or a bank.")
    ] = None,
    boundary: Annotated[
        str, Option(help="Beyond an image: circular, symmetric or zero.")
    ] = "circular",
    diversity: Annotated[
        float | None,
        Option(help="Push the filters apart with this weight, in place of a tight frame."),
    ] = None,
    fixed: Annotated[str | None, Option(help="Keep 'constant' or 'differences' filters.")] = None,
    accelerate: Annotated[
        bool, Option(help="Add momentum, which needs far fewer iterations.")
    ] = False,
    remove_mean: Annotated[bool, Option(help="Subtract each image's mean.")] = False,
    key: Annotated[str | None, Option(help="The array to take from .mat, .npz or HDF5.")] = None,
    seed: Annotated[int, Option(help="Seeds the random start or noise.", min=0)] = 0,
    task: Annotated[Path | None, Option(help="Train for reconstructing scans like this.")] = None,
    view_step: Annotated[
        int, Option(help="With --task or a scan: train for every so many of its views.", min=1)
    ] = 1,
    scheduler: Scheduler = None,
    slices: Annotated[str | None, Option(help="With a scan: those to use, as in 100:180.")] = None,
    binning: Binning = 1,
    overrides: Overrides = None,
) -> None:
    """Learn filters from images, or train them on a good scan for quicker scans like it.

    An interrupted run continues when you repeat it.
    """
    from odl_caol.checkpoints.archive import HeldPath, with_either
    from odl_caol.ct.compat import version1
    from odl_caol.storage.locks import locked

    of_images: dict[str, Any] = {
        "--diversity": diversity,
        "--fixed": fixed,
        "--scheduler": scheduler,
        "--tolerance": tolerance,
        "--remove-mean": remove_mean,
        "--boundary": boundary != "circular",
    }
    if any(path.suffix.lower() == ".toml" for path in images):
        of_images |= {"--size": size, "--num-filters": num_filters, "--alpha": alpha, "--key": key}
        of_images |= {"--accelerate": accelerate, "--seed": seed, "--task": task}
        _refuse(of_images | {"a further input": images[1:]}, "to training on a scan")
        good = opened(images[0], slices, binning, overrides)
        return _learn_from_scan(good, output, view_step, iterations, init)
    of_scans = {"--slices": slices, "--bin": binning != 1, "--set": overrides}
    if task:
        _refuse(of_images, "with --task")
    else:
        _refuse(of_scans | {"--view-step": view_step != 1}, "without --task or a scan")
    checkpoint, shape = checkpoint_of(output), _filter_shape(size)
    target = opened(task, slices, binning, overrides) if task else None
    inputs = [*images, *(target.inputs if target else []), *([Path(init)] if init else [])]
    check_output(output, inputs, (".npz",))
    check_output(checkpoint, inputs)
    start = init if init is None or init in NAMED_STARTS else odl_caol.load_filters(init)
    if task and shape and len(shape) == 3:
        raise ValueError("--task trains 2-D filters. Learn 3-D ones without it.")
    options: dict[str, Any] = {
        "boundary": boundary,
        "diversity": diversity,
        "fixed": fixed,
        "seed": seed,
    }
    options |= {"num_filters": num_filters, "alpha": alpha, "tolerance": tolerance}
    options |= {"accelerate": accelerate or task is not None}
    is_3d = len(shape or getattr(start, "filter_shape", ())) == 3
    with locked(output, checkpoint):
        scan = target.middle_slice().every_nth_view(1) if target else None
        bank: Any = start
        if not task or isinstance(start, str) or shape or num_filters or alpha:
            total = 200 if task or iterations is None else iterations
            held = None if task else HeldPath(checkpoint)
            with _training_images(images, key, remove_mean, is_3d) as data, resumable(checkpoint):
                bank = _learned(data, shape, start, total, scheduler, checkpoint=held, **options)
        if target and scan:
            train = partial(
                _train_for_scan,
                images,
                key,
                bank,
                iterations,
                view_step=view_step,
                seed=seed,
                checkpoint=HeldPath(checkpoint),
            )
            with resumable(checkpoint):
                bank = with_either(
                    train, scan, lambda: version1.as_released(target).every_nth_view(1)
                )
        _save(output, bank, inputs=[path.name for path in images], remove_mean=remove_mean)
