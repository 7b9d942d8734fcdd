"""Atomic writes, and the versioned archive behind filter files and checkpoints."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol import __version__
from odl_caol.storage.drafts import drafts_for

PathLike = str | os.PathLike[str]


def software() -> str:
    """Return the name and version that stored results carry."""
    return f"odl_caol {__version__}"


def existing_file(path: PathLike) -> Path:
    """Return ``path`` if it is a file."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: {'is no file' if path.exists() else 'no such file'}")
    return path


def writable_file(path: PathLike) -> Path:
    """Return ``path`` if a file can be put there, so that long jobs fail before they start."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if path.exists() and not path.is_file():
        raise OSError(f"cannot write {path}: it is no regular file")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {path}: {folder} is no writable folder")
    return path


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one error that names the file."""
    try:
        yield
    except (MemoryError, PermissionError, ImportError):
        raise
    except Exception as error:
        if str(error).startswith((str(path), str(path.absolute()))):
            raise
        raise ValueError(f"{path}: cannot be read as {kind} ({error})") from error


@contextmanager
def named(label: object) -> Iterator[None]:
    """Put the file or key that an error is about in front of its message."""
    try:
        yield
    except (ValueError, FileNotFoundError) as error:
        if str(error).startswith(f"{label}:"):
            raise
        kind = ValueError if isinstance(error, ValueError) else FileNotFoundError
        raise kind(f"{label}: {error}") from error


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn a failed write into one line that names the file and the cause."""
    try:
        yield
    except OSError as error:
        if str(error).startswith("cannot write"):
            raise
        cause: BaseException | None = error  # pydicom wraps it, with a traceback as the message
        while cause is not None and not getattr(cause, "errno", None):
            cause = cause.__cause__ or cause.__context__
        # NumPy reports a short write without its cause.
        guess = f"{str(error).partition(chr(10))[0]} (is the disk full?)"
        reason = guess if cause is None else os.strerror(getattr(cause, "errno", 0))
        raise OSError(f"cannot write {path}: {reason}") from error


def _swapped(draft: Path, target: Path) -> Path:
    old = target.replace(draft.with_suffix(".old"))
    draft.replace(target)
    return old


@contextmanager
def atomic_write(*paths: PathLike, folders: bool = False) -> Iterator[list[Path]]:
    """Yield temporary paths, which replace ``paths`` only once all of them are complete.

    With ``folders``, a draft may be made a folder, and may replace one. The drafts that a killed
    write of the same first path has left are removed.
    """
    targets = [(Path(path) if folders else writable_file(path)).resolve() for path in paths]
    with writing(paths[0]), drafts_for(targets) as drafts:
        yield drafts
        for draft in filter(Path.is_file, drafts):
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        for draft, target in zip(drafts, targets, strict=True):
            if target.exists():
                shutil.copymode(target, draft)
            if target.is_dir():  # a folder cannot be replaced in one step
                shutil.rmtree(_swapped(draft, target))
            else:
                draft.replace(target)


def require_version(path: PathLike, found: Any, newest: int) -> None:
    """Refuse a file in a format that this release does not know."""
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path}: its format version must be a whole number from 1, got {found!r}")
    if found > newest:
        raise ValueError(
            f"{path}: has format version {found!r}, and {software()} reads up to {newest}. "
            "Upgrade odl_caol."
        )


def write_archive(
    path: PathLike, kind: str, format_version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Write arrays and a JSON header as an .npz file without pickles."""
    text = json.dumps({"format": kind, "version": format_version, **header})
    with atomic_write(path) as (draft,), draft.open("wb") as file:
        np.savez(file, header=np.array(text), allow_pickle=False, **arrays)


def read_archive(
    path: PathLike, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Return the header and arrays that `write_archive` stored."""
    path = existing_file(path)
    with reading(path, kind), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = dict(archive)
        header = json.loads(str(arrays.pop("header", "{}")))
    if header.get("format") != kind:
        raise ValueError(f"{path}: is not in the format {kind!r}")
    require_version(path, header.get("version"), newest)
    return header, arrays
