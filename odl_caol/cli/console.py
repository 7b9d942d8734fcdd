"""What all commands share: errors, warnings, outputs and schedulers."""

import functools
import inspect
import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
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
Verbose = Annotated[
    bool, typer.Option("--verbose", "-v", help="Log each stage's time and each trial's score.")
]


def _severity(warning: Any) -> str | None:
    return getattr(getattr(warning, "finding", None), "severity", None)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    is_doubt = _severity(message) == "geometry"
    lead = typer.style("CHECK THE GEOMETRY: ", "red", bold=True) * is_doubt
    typer.echo(f"warning: {lead}{message}", err=True)


@contextmanager
def routine_summary() -> Iterator[None]:
    """Hold back a block's routine findings, and name their kinds in one line at its end."""
    show, kinds = warnings.showwarning, []

    def hold_back(message: Any, *more: Any, **named: Any) -> None:
        is_verbose = logging.getLogger("odl_caol").isEnabledFor(logging.INFO)
        if is_verbose or _severity(message) != "routine":
            show(message, *more, **named)
        else:
            kinds.append(message.finding.kind)

    warnings.showwarning = hold_back
    try:
        yield
    finally:
        warnings.showwarning = show
        if kinds:
            names = ", ".join(dict.fromkeys(kinds))
            typer.echo(f"routine corrections: {names} (--verbose gives the details)", err=True)


@contextmanager
def _log_shown() -> Iterator[None]:
    logger, handler = logging.getLogger("odl_caol"), logging.StreamHandler()
    level = logger.level
    handler.setFormatter(logging.Formatter("log: %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Give a ``command`` --verbose, and report warnings and expected errors in one line each.

    ODL_CAOL_DEBUG keeps the traceback.
    """

    @functools.wraps(command)
    def run(*args: Any, verbose: bool = False, **kwargs: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
        with warnings.catch_warnings(), _log_shown() if verbose else nullcontext():
            warnings.showwarning = _show_warning
            try:
                with routine_summary():
                    command(*args, **kwargs)
            except KeyboardInterrupt as interrupt:
                typer.echo(
                    "; ".join(["interrupted", *getattr(interrupt, "__notes__", [])]), err=True
                )
                raise typer.Exit(130) from None
            except EXPECTED_ERRORS as error:
                if isinstance(error, typer.Exit) or os.environ.get("ODL_CAOL_DEBUG"):
                    raise
                typer.echo(f"error: {error or type(error).__name__}", err=True)
                raise typer.Exit(1) from None

    signature = inspect.signature(command)
    flag = inspect.Parameter(
        "verbose", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Verbose
    )
    run.__signature__ = signature.replace(parameters=[*signature.parameters.values(), flag])  # type: ignore[attr-defined]
    run.__annotations__ = command.__annotations__ | {"verbose": Verbose}
    return run


def check_output(output: Path, inputs: Iterable[Path], suffixes: tuple[str, ...] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is an input."""
    if suffixes and output.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {output}: its name must end in {' or '.join(suffixes)}")
    odl_caol.check_output(output, inputs)


def checkpoint_of(output: Path) -> Path:
    """Return the file in which the run that makes ``output`` keeps its state."""
    return output.with_name(output.name + ".checkpoint")


@contextmanager
def resumable(checkpoint: Path) -> Iterator[None]:
    """Have an interruption say that the run can go on, if it has left a checkpoint."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if checkpoint.exists():
            interrupt.add_note(f"the same command continues from {checkpoint}")
        raise


@contextmanager
def _children_ignore_interrupts() -> Iterator[None]:
    """Ctrl-C reaches every process of a terminal's job, and each would print a traceback."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def dask_scheduler(name: str | None, processes: int | None = None) -> Iterator[Any]:
    """Yield what the library takes as ``scheduler``. By default each core gets a process."""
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
        with _children_ignore_interrupts():
            client = Client(
                n_workers=processes or odl_caol.thread_count(),
                threads_per_worker=1,
                dashboard_address=None,
                # Its web pages need no fixed port, which another cluster may hold.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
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
        try:
            yield client
        except KeyboardInterrupt:
            logging.getLogger("distributed").setLevel(logging.CRITICAL)
            if client.cluster is not None:  # closing would wait for the running slabs
                for nanny in client.cluster.workers.values():
                    client.sync(nanny.close, timeout=0.5)
            raise
