""".npy and .npz files."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from odl_caol.io.readers.whole import WholeArray
from odl_caol.storage.arrays import StoredArray
from odl_caol.storage.raw import RawArray


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )


def open_npy(path: Path) -> dict[str, StoredArray]:
    """Return the file's array."""
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        offset = file.tell()
    if dtype.kind not in "biufc":
        return {}
    array = RawArray(path, shape[::-1] if fortran else shape, dtype, offset)
    return {"": array.with_axes(range(array.ndim)[::-1]) if fortran else array}


def _member(name: str, path: Path) -> NDArray:
    with np.load(path, allow_pickle=False) as archive:
        return archive[name]


def open_npz(path: Path) -> dict[str, StoredArray]:
    """Return the archive's arrays of numbers."""
    arrays: dict[str, StoredArray] = {}
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                shape, _, dtype = _header(member)
            if dtype.kind in "biufc":
                arrays[name[:-4].replace("/", ".")] = WholeArray(
                    path, partial(_member, name), shape, dtype
                )
    return arrays
