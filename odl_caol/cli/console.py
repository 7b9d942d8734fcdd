"""What all commands share: errors, warnings, progress bars, outputs and schedulers."""

import functools
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import odl_caol

EXPECTED_ERRORS = (ValueError, OSError, MemoryError, RuntimeError, ImportError, FloatingPointError)
LOCAL_SCHEDULERS = ("threads", "synchronous")

Scheduler = Annotated[
    str | None,
    typer.Option(
        help="Use Dask: 'processes' for a local cluster, 'threads', a scheduler's address "
        "(tcp://HOST:PORT) or its scheduler file."
    ),
]


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    typer.echo(f"warning: {message}", err=True)


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Report warnings and expected errors in one line each. ODL_CAOL_DEBUG keeps the traceback."""

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                command(*args, **kwargs)
            except KeyboardInterrupt:
                typer.echo(
                    "interrupted; the same command continues from its last checkpoint", err=True
                )
                raise typer.Exit(130) from None
            except EXPECTED_ERRORS as error:
                if isinstance(error, typer.Exit) or os.environ.get("ODL_CAOL_DEBUG"):
                    raise
                typer.echo(f"error: {error or type(error).__name__}", err=True)
                raise typer.Exit(1) from None

    return run


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the share of the work that is done, on a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda share: bar.update(task, completed=share)


def check_output(output: Path, inputs: Iterable[Path], suffixes: tuple[str, ...] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is an input."""
    if suffixes and output.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {output}: its name must end in {' or '.join(suffixes)}")
    odl_caol.writable_file(output)
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise ValueError(f"cannot write {output}: it is one of the inputs")


def checkpoint_of(output: Path) -> Path:
    """Return the file in which the run that makes ``output`` keeps its state."""
    return output.with_name(output.name + ".checkpoint")


@contextmanager
def dask_scheduler(name: str | None) -> Iterator[Any]:
    """Yield what the library takes as ``scheduler``."""
    if name is None or name in LOCAL_SCHEDULERS:
        yield name
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "--scheduler needs Dask: install odl_caol with its extra 'dask'"
        ) from error
    if name == "processes":
        client = Client(
            n_workers=odl_caol.thread_count(), threads_per_worker=1, dashboard_address=None
        )
    elif Path(name).is_file():
        client = Client(scheduler_file=name)
    elif ":" in name:
        client = Client(name)
    else:
        raise ValueError(
            f"--scheduler {name!r} is not 'processes', 'threads', an address or a file"
        )
    with client:
        yield client
