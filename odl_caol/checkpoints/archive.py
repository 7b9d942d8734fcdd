"""Checkpoints: the saved state of a long run, tied to the job that wrote it."""

import functools
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from odl_caol.checkpoints.models import NEWEST, Model, model_in
from odl_caol.storage.files import PathLike, read_archive, writable_file, write_archive
from odl_caol.storage.locks import locked
from odl_caol.storage.records import Record, differences, plain

FORMAT, VERSION = "odl_caol checkpoint", 2
SECONDS_BETWEEN_SAVES = 5.0
LARGEST_SHARE_OF_TIME = 0.05
MOST_REASONS = 5

Arguments = ParamSpec("Arguments")
Data = TypeVar("Data")
Result = TypeVar("Result")


class OtherFingerprintError(ValueError):
    """A checkpoint of version 1, which knows its job by one digest, was written by another."""


def _refusal(path: Path, reasons: list[str]) -> str:
    more = len(reasons) - MOST_REASONS
    told = "; ".join(reasons[:MOST_REASONS] + [f"and {more} more"] * (more > 0))
    return (
        f"{path}: is the checkpoint of a run with other data or settings: {told}. Repeat that run "
        "to finish it, or delete the file to start anew."
    )


def refuse_if_any(path: Path, reasons: Iterable[str]) -> None:
    """Refuse a checkpoint if anything differs between its job and ours."""
    if found := list(reasons):
        raise ValueError(_refusal(path, found))


def other_fingerprint(path: Path) -> OtherFingerprintError:
    """Return the error for a checkpoint of version 1 that another job wrote."""
    return OtherFingerprintError(_refusal(path, ["a file of version 1 does not record which"]))


def with_either(job: Callable[[Data], Result], data: Data, earlier: Callable[[], Data]) -> Result:
    """Do a job on data, or on its earlier form if a checkpoint of version 1 refuses it."""
    try:
        return job(data)
    except OtherFingerprintError as refusal:
        try:
            data = earlier()
        except (ValueError, MemoryError):
            raise refusal from None
    return job(data)


class HeldPath:
    """The path of a checkpoint whose lock a caller holds, and what callers know of its job."""

    def __init__(self, path: PathLike) -> None:
        self.path, self.job = Path(path), Record()

    def __fspath__(self) -> str:
        return str(self.path)

    __str__ = __fspath__


def holds_checkpoint(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Lock the keyword argument ``checkpoint`` during a call, and pass it on as a `HeldPath`."""

    @functools.wraps(function)
    def run(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        path: Any = options.get("checkpoint")
        if path is None or isinstance(path, HeldPath):
            return function(*args, **options)
        with locked(writable_file(path)):
            options["checkpoint"] = HeldPath(path)
            return function(*args, **options)

    return run


def add_to_job(checkpoint: PathLike | None, **entries: Any) -> None:
    """Tie a held checkpoint, if there is one, to what the function that writes it cannot see."""
    if isinstance(checkpoint, HeldPath):
        checkpoint.job |= entries


def training_model(path: Path) -> Model:
    """Return the model that a training began with, or would begin with."""
    if not path.is_file():
        return NEWEST
    header = read_archive(path, FORMAT, VERSION)[0]
    is_retrained = header["version"] > 1 and "contrast" in header["job"]
    return model_in(path, header, Model.FILTERED if is_retrained else Model.CORRECTED)


class Checkpoint:
    """The file in which a job keeps its state.

    ``job`` is its record, and ``fingerprint`` what version 1 kept in place of that. A file goes on
    in the version that it began with, since an earlier release may have read the inputs otherwise.
    """

    def __init__(self, path: PathLike, job: Record, fingerprint: str) -> None:
        self.path, self._version, self._next_save = writable_file(path), VERSION, -np.inf
        self._numbered: Record = {"model": NEWEST}
        known = path.job if isinstance(path, HeldPath) else {}
        self._jobs: dict[int, Any] = {1: fingerprint, 2: plain(known | job)}

    def load(self) -> dict[str, NDArray]:
        """Return the saved arrays, or none if the job starts afresh."""
        if not self.path.exists():
            return {}
        header, arrays = read_archive(self.path, FORMAT, VERSION)
        self._version = header["version"]
        self._numbered = {"model": model_in(self.path, header, NEWEST)} if "model" in header else {}
        if self._version > 1:
            refuse_if_any(self.path, differences(header["job"], self._jobs[self._version]))
        elif header["job"] != self._jobs[1]:
            raise other_fingerprint(self.path)
        return arrays

    @property
    def due(self) -> bool:
        """Whether the last save is long enough ago."""
        return time.monotonic() >= self._next_save

    def save(self, arrays: dict[str, Any]) -> None:
        """Replace the saved state."""
        start = time.monotonic()
        header = {**self._numbered, "job": self._jobs[self._version]}
        write_archive(self.path, FORMAT, self._version, header, arrays)
        pause = (time.monotonic() - start) / LARGEST_SHARE_OF_TIME
        self._next_save = start + max(SECONDS_BETWEEN_SAVES, pause)
