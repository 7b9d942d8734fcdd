"""The files that a scan file names."""

import unicodedata
from pathlib import Path

import numpy as np

from odl_caol.io.readers.arrays import RawLayout, open_array
from odl_caol.io.readers.formats import file_format
from odl_caol.io.scans.schema import ArrayFile
from odl_caol.storage.arrays import StoredArray
from odl_caol.storage.files import named


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower()


def locate(folder: Path, name: str) -> Path:
    """Return the named file, also if the name was typed on a system that ignores letter case."""
    if (folder / name).exists():
        return folder / name
    path = folder
    for part in Path(name.strip().replace("\\", "/")).expanduser().parts:
        if path.is_dir() and not (path / part).exists():
            matches = [one.name for one in path.iterdir() if _folded(one.name) == _folded(part)]
            part = matches[0] if len(matches) == 1 else part
        path = path / part
    return path


def _raw_layout(entry: ArrayFile) -> RawLayout | None:
    if entry.shape is None and entry.dtype is None and not entry.header_bytes:
        return None
    if entry.shape is None or entry.dtype is None:
        raise ValueError("raw values need both a shape and a dtype")
    try:
        dtype = np.dtype(entry.dtype.strip().lower())
    except (TypeError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "uif" or entry.dtype.strip().lower() in ("float", "int", "uint"):
        raise ValueError(f'dtype = {entry.dtype!r} must be like "uint16", "float32" or ">u2"')
    return RawLayout(tuple(entry.shape), dtype, entry.header_bytes)


def is_table(path: Path, entry: ArrayFile) -> bool:
    """Return whether the ``entry`` at ``path`` is a text file."""
    return entry.dtype is None and path.is_file() and file_format(path) in ("text", None)


def open_entry(
    folder: Path,
    name: str,
    entry: ArrayFile,
    without: tuple[Path, ...] = (),
    *,
    as_recorded: bool = False,
) -> StoredArray:
    """Return the real numbers that the key ``name`` stands for, unread, as `open_array` does."""
    with named(name):
        path = locate(folder, entry.file)
        array = open_array(path, entry.key, _raw_layout(entry), without, as_recorded=as_recorded)
        if array.dtype.kind == "c":
            raise ValueError(f"the array must hold real numbers, got the data type {array.dtype}")
        if not array.size:
            raise ValueError(f"the array is empty, of the shape {array.shape}")
    return array
