"""Atomic writes, and the versioned archive behind filter files and checkpoints."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

PathLike = str | os.PathLike[str]


def software() -> str:
    """Return the name and version that stored results carry."""
    return f"odl_caol {version('odl_caol')}"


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
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        if str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path}: cannot be read as {kind} ({error})") from error


@contextmanager
def atomic_write(*paths: PathLike) -> Iterator[list[Path]]:
    """Yield temporary paths, which replace ``paths`` only once all of them are complete."""
    targets = [writable_file(path).resolve() for path in paths]
    drafts = [path.with_name(f".{secrets.token_hex(4)}.part{path.suffix}") for path in targets]
    try:
        for target in targets:
            target.parent.mkdir(parents=True, exist_ok=True)
        yield drafts
        for draft in drafts:
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        for draft, target in zip(drafts, targets, strict=True):
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        # NumPy reports a short write without its cause.
        reason = os.strerror(error.errno) if error.errno else f"{error} (is the disk full?)"
        raise OSError(f"cannot write {paths[0]}: {reason}") from error
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


def require_version(path: PathLike, found: Any, newest: int) -> None:
    """Refuse a file in a format that this release does not know."""
    if not isinstance(found, int) or not 1 <= found <= newest:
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
