"""``odl-caol learn``."""

import itertools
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
        work *= max(1, scan.geometry.views / 160) + max(1, taps / TAPS_AS_DEAR_AS_PROJECTING)
        iterations = max(2 * count, min(300, round(TASK_PIXEL_VISITS / work)))
    with progress_bar("training") as show:
        result = odl_caol.train_for_scan(
            images,
            scan,
            start,
            iterations,
            pixel_sizes=sizes,
            callback=lambda done, _: show(done / iterations),
            **options,
        )
    if iterations >= 2 * count:
        change = result.losses[-count:].mean() - result.losses[:count].mean()
        typer.echo(f"the loss on {count} training image(s) changed by {change:+.3f}")
    return result.filters


def learn(
    images: Annotated[list[Path], Argument(help="Image files, stacks, or folders of images.")],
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
        int | None, Option(help="Default: 200; with --task, by size.", min=0)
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
    view_step: Annotated[int, Option(help="With --task: use every so many views.")] = 1,
    scheduler: Scheduler = None,
) -> None:
    """Learn a filter bank from images. An interrupted run continues when you repeat it."""
    from odl_caol.checkpoints.archive import HeldPath, with_either
    from odl_caol.ct.compat import version1
    from odl_caol.storage.locks import locked

    checkpoint, shape = checkpoint_of(output), _filter_shape(size)
    target = odl_caol.open_scan(task) if task else None
    inputs = [*images, *(target.inputs if target else []), *([Path(init)] if init else [])]
    check_output(output, inputs, (".npz",))
    check_output(checkpoint, inputs)
    start = init if init is None or init in NAMED_STARTS else odl_caol.load_filters(init)
    unused = {
        "--diversity": diversity,
        "--fixed": fixed,
        "--scheduler": scheduler,
        "--tolerance": tolerance,
    }
    unused |= {"--remove-mean": remove_mean, "--boundary": boundary != "circular"}
    for flag, value in (unused if task else {"--view-step": view_step != 1}).items():
        if value:
            raise ValueError(f"{flag} does not apply {'with' if task else 'without'} --task")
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
        scan = target.middle_slice().every_nth_view(view_step) if target else None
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
                seed=seed,
                checkpoint=HeldPath(checkpoint),
            )
            with resumable(checkpoint):
                bank = with_either(
                    train, scan, lambda: version1.as_released(target).every_nth_view(view_step)
                )
        origin = {"inputs": [path.name for path in images], "remove_mean": remove_mean}
        odl_caol.save_filters(output, replace(bank, training={**bank.training, **origin}))
        checkpoint.unlink(missing_ok=True)
    typer.echo(f"wrote {output}: {bank}")
