"""A file's arrays by their keys, whatever its format."""

import importlib
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import suggestion
from odl_caol.ct.data.findings import listed
from odl_caol.io.readers.formats import file_format, is_zarr
from odl_caol.io.readers.numbering import Numbering
from odl_caol.io.readers.series import FileSeries, is_series, member_files
from odl_caol.machine.memory import fits_in_memory
from odl_caol.storage.arrays import StoredArray
from odl_caol.storage.files import PathLike, existing_file, reading
from odl_caol.storage.raw import RawArray

# By format, the module and its function. Each library is imported only for a file of its own.
_READERS = {
    ".npy": "npy.open_npy",
    ".npz": "npy.open_npz",
    "HDF5": "hdf5.open_hdf5",
    "MATLAB": "matlab.open_matlab",
    "MATLAB v7.3": "matlab.open_matlab_hdf5",
    "TIFF": "tiff.open_tiff",
    "MRC": "mrc.open_mrc",
    "FITS": "fits.open_fits",
    "NIfTI": "nifti.open_nifti",
    "MetaImage": "metaimage.open_metaimage",
    "Zarr": "zarr.open_zarr",
    "DICOM": "dicom.open_dicom",
    "EDF": "edf.open_edf",
    "Zeiss": "zeiss.open_zeiss",
    "PNG": "photo.open_photo",
    "JPEG": "photo.open_photo",
    "BMP": "photo.open_photo",
    "text": "table.open_table",
}
FORMATS = (
    "NumPy, HDF5, MATLAB, Zarr, TIFF, MRC, FITS, NIfTI, MetaImage, DICOM, EDF, Zeiss, PNG, JPEG, "
    "BMP or CSV"
)


@dataclass(frozen=True)
class RawLayout:
    """How a file without a header of a known format holds its values."""

    shape: tuple[int, ...]
    dtype: np.dtype
    header_bytes: int = 0

    def open(self, path: Path) -> StoredArray:
        """Return the array, if the file has just its size."""
        array = RawArray(existing_file(path), self.shape, self.dtype, self.header_bytes)
        if spare := path.stat().st_size - self.header_bytes - array.size * self.dtype.itemsize:
            raise ValueError(
                f"{path}: has {spare:,} bytes more than {self.dtype.name} values of the shape "
                f"{self.shape} take. Check shape, dtype and header_bytes."
            )
        return array


def open_arrays(path: PathLike) -> dict[str, StoredArray]:
    """Return a file's arrays by their dotted keys. The key of a lone or main array is ''."""
    path = Path(path) if is_zarr(Path(path)) else existing_file(path)
    kind = file_format(path)
    if kind not in _READERS:
        raise ValueError(
            f"{path}: is no {FORMATS} file. If it holds raw values, give their shape and dtype "
            "in the scan file."
        )
    module, function = _READERS[kind].split(".")
    with reading(path, kind):
        return getattr(importlib.import_module(f"{__package__}.{module}"), function)(path)


def large_arrays(arrays: Mapping[str, StoredArray]) -> list[str]:
    """Return the keys of the arrays that are no lists, one for an array with several names."""
    keys: dict[object, str] = {}
    for key, array in arrays.items():
        if sum(length > 1 for length in array.shape) >= 2:
            keys.setdefault(getattr(array, "identity", key), key)
    return list(keys.values())


def choose_key(path: PathLike, arrays: Mapping[str, StoredArray], key: str | None) -> str:
    """Return the stored key that ``key`` means; without one, that of the only array."""
    if list(arrays) == [""] or (key is None and "" in arrays):
        return ""
    if not arrays:
        raise ValueError(f"{path}: holds no array of numbers")
    if key is None:
        keys = large_arrays(arrays) or list(arrays)
        if len(keys) != 1:
            raise ValueError(f"{path}: holds several arrays, so give a key: {listed(keys, 20)}")
        return keys[0]
    wanted = key.strip().strip("/").replace("/", ".")
    matches = [wanted] if wanted in arrays else [k for k in arrays if k.lower() == wanted.lower()]
    if len(matches) != 1:
        raise ValueError(f"{path}: has no array {key!r}. {suggestion(wanted, arrays)}")
    return matches[0]


def _open_one(path: Path, key: str | None, as_recorded: bool) -> StoredArray:
    arrays = open_arrays(path)
    array = arrays[choose_key(path, arrays, key)].checked()
    return array.as_recorded() if as_recorded else array


def _numbering(files: list[Path], is_raw: bool) -> Numbering:
    """Return the order that the headers of the ``files`` state, or else that of their names."""
    if not is_raw and file_format(files[0]) == "DICOM":
        from odl_caol.io.readers.dicom import stated_order

        if (numbers := stated_order(files)) is not None:
            return Numbering.stated(files, numbers)
    return Numbering.of(files)


def open_array(
    path: Path,
    key: str | None = None,
    raw: RawLayout | None = None,
    without: Collection[Path] = (),
    *,
    as_recorded: bool = False,
) -> StoredArray:
    """Return an array unread: a file's, or that of a series ``without`` some of its files.

    ``as_recorded`` is for a detector's values: see `StoredArray.as_recorded`.
    """
    opener = partial(_open_one, key=key, as_recorded=as_recorded) if raw is None else raw.open
    if is_series(path):
        return FileSeries(_numbering(member_files(path, without), raw is not None), opener)
    return opener(path)


def read_array(path: PathLike, key: str | None = None) -> NDArray:
    """Return an array with the axes that its writer saw.

    A dotted ``key`` reaches into a MATLAB struct or an HDF5 group. A folder of images, or a name
    with ``*``, gives the files in numbered order along a new first axis. Stacks of unequal length
    follow each other along their own first axis.
    """
    array = open_array(Path(path), key)
    if isinstance(array, FileSeries):
        if array.numbering.gaps:
            warnings.warn(f"{path}: the files' numbers jump {array.numbering.gaps}", stacklevel=2)
        array = array.joined() if array.is_ragged else array
    fits_in_memory(f"reading {path}", array.size * array.dtype.itemsize)
    return np.asarray(array)
