"""Arrays from .npy, .npz, MATLAB, HDF5 and TIFF files, recognised by their content."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol._checks import fits_in_memory, suggestion
from odl_caol._files import PathLike, existing_file, reading

_SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"PK\x03\x04": ".npz",
    b"MATLAB 7.3": "MATLAB v7.3",
    b"MATLAB": "MATLAB",
    b"\x89HDF": "HDF5",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
    b"II+\0": "TIFF",
    b"MM\0+": "TIFF",
    b"\x89PNG": "PNG",
    b"\xff\xd8\xff": "JPEG",
}
_SUFFIXES = {".mat": "MATLAB", ".h5": "HDF5", ".hdf5": "HDF5", ".dcm": "DICOM", ".ima": "DICOM"}
ARRAY_FORMATS = (".npy", ".npz", "MATLAB", "MATLAB v7.3", "HDF5", "TIFF")


def file_format(path: Path) -> str | None:
    """Return the format that a file's first bytes name, else the one that its suffix does."""
    with path.open("rb") as file:
        head = file.read(132)
    if head[128:] == b"DICM":
        return "DICOM"
    marked = (name for signature, name in _SIGNATURES.items() if head.startswith(signature))
    return next(marked, _SUFFIXES.get(path.suffix.lower()))


def natural_order(path: Path) -> list[Any]:
    """Return a sort key that puts view2 before view10."""
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", str(path).lower())]


def _numeric_leaves(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every array of numbers under its dotted key."""
    if getattr(getattr(node, "dtype", None), "names", None) and node.size == 1:
        record = np.asarray(node).ravel()[0]  # a MATLAB struct
        node = {name: record[name] for name in node.dtype.names}
    if isinstance(node, Mapping):
        for name in node:
            if not name.startswith(("__", "#")):
                yield from _numeric_leaves(node.get(name), f"{prefix}{name}.")
    elif hasattr(node, "shape") and node.dtype.kind in "biufc":
        if getattr(node, "attrs", {}).get("MATLAB_class") != b"char":
            yield prefix[:-1], node


@contextmanager
def open_arrays(path: PathLike) -> Iterator[dict[str, Any]]:
    """Yield a file's arrays by key, unread where the format allows. A lone array's key is ''."""
    path = existing_file(path)
    kind = file_format(path)
    if kind not in ARRAY_FORMATS:
        raise ValueError(f"{path}: is no .npy, .npz, MATLAB, HDF5 or TIFF file")
    with ExitStack() as files:
        with reading(path, kind):
            if kind in ("HDF5", "MATLAB v7.3"):
                import h5py

                content = files.enter_context(h5py.File(path, "r"))
            elif kind == "MATLAB":
                import scipy.io

                content = scipy.io.loadmat(path)
            elif kind == "TIFF":
                content = _tiff_pages(path)
            elif kind == ".npz":
                content = np.load(files.enter_context(path.open("rb")), allow_pickle=False)
            else:
                content = np.load(path, mmap_mode="r", allow_pickle=False)
            arrays = dict(_numeric_leaves(content))
        yield arrays


def _tiff_pages(path: Path) -> NDArray:
    import tifffile

    with tifffile.TiffFile(path) as file:
        # Pages that were appended one by one each form a series.
        series = [one for one in file.series if one.shape == file.series[0].shape]
        fits_in_memory(f"reading {path}", 4 * sum(one.size for one in series))
        try:
            pages = [one.asarray() for one in series]
        except (ValueError, ImportError):  # tifffile leaves LZW and JPEG to an optional package
            from PIL import Image, ImageSequence

            with Image.open(path) as picture:
                pages = [np.array(page) for page in ImageSequence.Iterator(picture)]
    return pages[0] if len(pages) == 1 else np.stack(pages)


def choose_key(path: PathLike, arrays: Mapping[str, Any], key: str | None) -> str:
    """Return the stored key that ``key`` means; without one, that of the only array."""
    if list(arrays) == [""]:
        return ""
    if not arrays:
        raise ValueError(f"{path}: holds no array of numbers")
    if key is None:
        large = [name for name, array in arrays.items() if sum(n > 1 for n in array.shape) >= 2]
        if len(large or arrays) != 1:
            raise ValueError(f"{path}: holds several arrays, so give a key: {', '.join(arrays)}")
        return (large or list(arrays))[0]
    wanted = key.strip().strip("/").replace("/", ".")
    matches = [wanted] if wanted in arrays else [k for k in arrays if k.lower() == wanted.lower()]
    if len(matches) != 1:
        raise ValueError(f"{path}: has no array {key!r}. {suggestion(wanted, arrays)}")
    return matches[0]


def _numbered_files(path: Path) -> list[Path]:
    found = path.iterdir() if path.is_dir() else path.parent.glob(path.name)
    files = [one for one in found if one.is_file() and not one.name.startswith(".")]
    if path.is_dir():
        files = [one for one in files if one.suffix.lower() in (".tif", ".tiff")]
    if not files:
        raise FileNotFoundError(
            f"{path}: {'holds no TIFF file' if path.is_dir() else 'matches no file'}"
        )
    return sorted(files, key=natural_order)


def read_array(path: PathLike, key: str | None = None) -> NDArray:
    """Return an array with the axes that its writer saw.

    A dotted ``key`` reaches into a MATLAB struct or an HDF5 group. A folder of TIFF files, or a
    name with ``*``, gives the files in numbered order along a new first axis.
    """
    path = Path(path)
    if path.is_dir() or ("*" in path.name and not path.exists()):
        files = _numbered_files(path)
        parts = [read_array(one, key) for one in files]
        for one, part in zip(files, parts, strict=True):
            if part.shape != parts[0].shape:
                raise ValueError(
                    f"{one}: has the shape {part.shape}, but {files[0].name} {parts[0].shape}"
                )
        return np.stack(parts)
    with open_arrays(path) as arrays, reading(path, "an array"):
        stored = arrays[choose_key(path, arrays, key)]
        fits_in_memory(
            f"reading {path}", float(np.prod(stored.shape, dtype=float)) * stored.dtype.itemsize
        )
        array = np.array(stored)
    return array.T if file_format(path) == "MATLAB v7.3" else array
