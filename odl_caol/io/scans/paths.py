"""The files that a scan file names."""

import unicodedata
from pathlib import Path

import numpy as np

from odl_caol.io.readers.arrays import RawLayout, open_array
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


def open_entry(
    folder: Path, name: str, entry: ArrayFile, without: tuple[Path, ...] = ()
) -> StoredArray:
    """Return the real numbers that the key ``name`` stands for, unread."""
    with named(name):
        array = open_array(locate(folder, entry.file), entry.key, _raw_layout(entry), without)
        if array.dtype.kind == "c":
            raise ValueError(f"the array must hold real numbers, got the data type {array.dtype}")
        if not array.size:
            raise ValueError(f"the array is empty, of the shape {array.shape}")
    return array
