"""Sets of images to train on."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from odl_caol.ct.data.findings import listed
from odl_caol.io.pictures import check_slice_axis, full_scale, is_colour, read_picture
from odl_caol.io.readers.arrays import open_array
from odl_caol.io.readers.formats import file_format, is_zarr
from odl_caol.io.readers.numbering import natural_order
from odl_caol.storage.arrays import Box, StoredArray
from odl_caol.storage.files import PathLike, existing_file, reading

_PICTURES = ("PNG", "JPEG", "BMP", "TIFF", ".npy", "NIfTI", "MRC", "FITS", "EDF")
_STREAMED = (".npy", "HDF5", "Zarr", "MRC", "NIfTI", "TIFF")


def _role(path: Path) -> str | None:
    """Return what a file in a folder is. A damaged picture counts as one, and is an error later."""
    kind = file_format(path)
    if kind == "DICOM":
        from odl_caol.io.readers.dicom import role_of

        with reading(path, kind):
            return role_of(path)
    if kind in _PICTURES:
        return "image" if kind in ("PNG", "JPEG", "BMP") else "data"
    return "container" if kind in ("MATLAB", "MATLAB v7.3", "HDF5") else None


def _files_below(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Yield the files that are not hidden, through links too, but from no folder twice."""
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir(), key=Path.is_symlink):
        if path.name.startswith("."):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and path.resolve() not in seen:
            yield from _files_below(path, seen)


def picture_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Return the given files and the pictures below the given folders; warn of what is left out."""
    files, strays, extras = [], [], []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.is_dir() or is_zarr(path):
            files.append(path if path.is_dir() else existing_file(path))
            continue
        roles = {one: _role(one) for one in sorted(_files_below(path, set()), key=natural_order)}
        present = set(roles.values())
        # Scouts and screen captures have other units than the slices, and would outweigh them.
        wanted = {"slice", "data"} if "slice" in present else present & {"image", "data"}
        wanted = wanted or present & {"container"}
        if not wanted:
            raise ValueError(f"{path}: holds no image of a known format")
        files += [one for one, role in roles.items() if role in wanted]
        extras += [
            one.name for one, role in roles.items() if role == "image" and role not in wanted
        ]
        strays += [one.name for one, role in roles.items() if role not in {"image", *wanted}]
    for names, kind in (
        (strays, "no images"),
        (extras, "scouts or screen captures among CT slices"),
    ):
        if names:
            warnings.warn(
                f"skipped {len(names)} file(s) that are {kind}: {listed(names, 5)}", stacklevel=2
            )
    return files


def load_images(
    paths: PathLike | Iterable[PathLike],
    *,
    key: str | None = None,
    remove_mean: bool = False,
    dtype: DTypeLike = np.float32,
) -> list[NDArray]:
    """Return the 2-D images in files and folders, for `learn_filters`.

    Integer PNG, JPEG and TIFF are scaled to [0, 1], DICOM CT to 1/mm, and the rest is as stored.
    """
    images = []
    for path in picture_files(paths):
        picture = read_picture(path, key)
        for image in picture.pixels.reshape(-1, *picture.pixels.shape[-2:]) / picture.white:
            images.append((image - image.mean() if remove_mean else image).astype(dtype))
    return images


class _InSinglePrecision(StoredArray):
    def __init__(self, stored: StoredArray, white: float) -> None:
        self._stored, self._white, self.dtype = stored, white, np.dtype(np.float32)
        self.shape, self.chunks, self.files = stored.shape, stored.chunks, stored.files

    def read(self, box: Box) -> NDArray:
        values = self._stored.read(box)
        return (values if self._white == 1 else values / self._white).astype(np.float32)


@contextmanager
def open_stack(path: PathLike, key: str | None = None) -> Iterator[StoredArray | None]:
    """Yield a file's stack of grey images without reading it, or None if it holds no such stack.

    That is a 3-D array in .npy, HDF5, Zarr, MRC, NIfTI or TIFF, with the values of `load_images`.
    """
    path = Path(path)
    kind = file_format(path) if path.exists() else None
    stack = open_array(path, key) if kind in _STREAMED else None
    if stack is None or kind == "Zarr":
        yield stack
    elif stack.ndim != 3 or min(stack.shape) == 1 or stack.dtype.kind == "c" or is_colour(stack):
        yield None
    elif kind == "TIFF":
        plain = stack.attrs["photometric"] == "MINISBLACK" and stack.attrs["colour_axis"] is None
        yield _InSinglePrecision(stack, full_scale(stack.dtype)) if plain else None
    elif kind == "NIfTI" and stack.chunks[0] > 1:
        yield None
    else:
        check_slice_axis(path, stack)
        yield stack if stack.dtype.kind == "f" else _InSinglePrecision(stack, 1.0)
