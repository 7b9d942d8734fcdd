"""Zeiss Xradia's .txrm, .xrm and .txm, which are OLE compound files with a stream a picture."""

import functools
import re
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np
import olefile
from numpy.typing import NDArray

from odl_caol.ct.data.findings import ScanWarning
from odl_caol.storage.arrays import Box, MemoryArray, StoredArray

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}  # by the stream DataType
CONE_BEAM = 1  # in the stream XrayGeometry
MM_PER_MICRON = 1e-3
Extents = list[tuple[int, int]]  # where each unbroken piece of a stream begins, and its bytes


def _fill(target: memoryview, file: BinaryIO, extents: Extents, start: int) -> None:
    """Read a stream into ``target``, from its byte ``start`` on."""
    for offset, size in extents:
        if start < size:
            piece = target[: size - start]
            file.seek(offset + start)
            if file.readinto(piece) != len(piece):  # type: ignore[attr-defined]
                raise ValueError(f"{file.name}: is cut short")
            target = target[len(piece) :]
            if not target:
                return
        start = max(start - size, 0)


class _Pictures(StoredArray):
    """Pictures by their places in the file, since olefile reads only whole streams."""

    def __init__(
        self, path: Path, streams: list[Extents], shape: tuple[int, int], dtype: np.dtype
    ) -> None:
        self.files = (path,)
        self._streams = streams
        self.shape = (len(streams), *shape)
        self.dtype = dtype
        self.chunks = (1, 1, shape[1])

    def read(self, box: Box) -> NDArray:
        pictures, rows, cells = box
        streams = self._streams[pictures]
        values = np.empty((len(streams), rows.stop - rows.start, self.shape[2]), self.dtype)
        start = rows.start * self.shape[2] * self.dtype.itemsize
        with self.files[0].open("rb") as file:
            for picture, extents in zip(values, streams, strict=True):
                _fill(picture.reshape(-1).view(np.uint8).data, file, extents, start)
        return values[..., cells]


class _Container:
    """An open file's streams, by their names in lower case."""

    def __init__(self, path: Path, ole: olefile.OleFileIO) -> None:
        self._path = path
        self._ole = ole
        self._entries = {
            f"{storage.name}/{entry.name}".lower(): entry
            for storage in ole.root.kids
            for entry in storage.kids
        }
        self._next = np.asarray(ole.fat, np.int64)  # each sector's successor
        self._breaks = np.flatnonzero(self._next != np.arange(1, len(self._next) + 1))

    def numbers(self, name: str, dtype: str = "<f4") -> NDArray:
        """Return the values of the stream ``name``; none if there is no such stream."""
        if not self._ole.exists(name):
            return np.empty(0, dtype)
        stream = self._ole.openstream(name)
        content = stream.read()
        if len(content) < self._ole.get_size(name):
            raise ValueError(f"{self._path}: is cut short: it ends in its stream {name}")
        return np.frombuffer(content, dtype)

    def integer(self, name: str, default: int | None = None) -> int:
        """Return the number in the stream ``name``, or else the ``default``."""
        if len(found := self.numbers(name, "<i4")):
            return int(found[0])
        if default is None:
            raise ValueError(f"{self._path}: lacks the stream {name} of a Zeiss file")
        return default

    def numbered(self, pattern: str) -> list[str]:
        """Return the streams whose names match ``pattern``, by the number that it captures."""
        matches = filter(None, (re.fullmatch(pattern, name) for name in self._entries))
        return [match[0] for match in sorted(matches, key=lambda match: int(match[1] or 0))]

    def _extents(self, name: str) -> Extents:
        entry = self._entries[name]
        sector = entry.isectStart
        sector_size = self._ole.sectorsize
        left = entry.size
        extents = []
        while left:
            run = self._breaks.searchsorted(sector)
            if run == len(self._breaks):
                break
            last = int(self._breaks[run])
            size = min(left, (last + 1 - sector) * sector_size)
            extents.append(((sector + 1) * sector_size, size))  # the header is one sector
            left -= size
            sector = int(self._next[last])
        if left or max(map(sum, extents)) > self._path.stat().st_size:
            raise ValueError(f"{self._path}: is cut short: it ends in its stream {name}")
        return extents

    def pictures(self, names: list[str], type_stream: str) -> StoredArray:
        """Return the streams ``names`` as a picture or a stack of the type in ``type_stream``."""
        shape = self.integer("ImageInfo/ImageHeight"), self.integer("ImageInfo/ImageWidth")
        code = self.integer(type_stream, self.integer("ImageInfo/DataType"))
        if code not in _TYPES:
            raise ValueError(f"{self._path}: has the unknown {type_stream} {code}")
        dtype = np.dtype(_TYPES[code])
        size = shape[0] * shape[1] * dtype.itemsize
        for name in names:
            if self._entries[name].size != size:
                raise ValueError(f"{self._path}: its {name} is no {dtype.name} picture of {shape}")
        array: StoredArray
        if size < self._ole.minisectorcutoff:  # small streams share their sectors
            array = MemoryArray([self.numbers(name, dtype.str).reshape(shape) for name in names])
        else:
            array = _Pictures(self._path, list(map(self._extents, names)), shape, dtype)
        return array if len(names) > 1 else array.with_axes([1, 2])


def _views(path: Path, file: _Container) -> list[str]:
    names = file.numbered(r"imagedata\d+/image(\d+)")
    planned = file.integer("ImageInfo/NoOfImages")
    taken = min(file.integer("ImageInfo/ImagesTaken", 0) or planned, planned)
    if not 0 < taken <= len(names):
        raise ValueError(f"{path}: states {taken} pictures, but holds {len(names)}")
    if taken < planned:
        message = f"{path}: the scan was stopped after {taken} of its {planned} pictures"
        warnings.warn(message, ScanWarning, stacklevel=2)
    return names[:taken]


def _lengths(path: Path, file: _Container, views: int) -> dict[str, object]:
    """Return the lengths in mm, under the keys of a scan file."""
    sizes = file.numbers("ImageInfo/PixelSize")
    if not len(sizes) or not sizes[0] > 0:
        return {}
    pixel_size = float(f"{sizes[0] * MM_PER_MICRON:.7g}")  # in the sample
    near = abs(file.numbers("ImageInfo/StoRADistance")[:views])
    beyond = abs(file.numbers("ImageInfo/DtoRADistance")[:views])
    is_cone = file.integer("ImageInfo/XrayGeometry", 0) == CONE_BEAM
    if not is_cone or not near.all() or not len(near) or not len(beyond):
        return {"pixel_size": pixel_size}
    if np.ptp(near) > 0.01 * near[0] or np.ptp(beyond) > 0.01 * (near[0] + beyond[0]):
        message = f"{path}: its distances change from view to view, and only the first are used"
        warnings.warn(message, ScanWarning, stacklevel=2)
    return {
        "pixel_size": pixel_size,
        "source_to_center": float(f"{near[0]:.7g}"),
        "source_to_detector": float(f"{near[0] + beyond[0]:.7g}"),
        "detector_pitch": float(f"{pixel_size * (1 + beyond[0] / near[0]):.7g}"),
    }


def _reference(file: _Container, views: int) -> dict[str, StoredArray]:
    """Return the flat field if it is yet to be applied, and the views' exposures over its own."""
    if file.integer("ImageInfo/OriginalDataRefCorrected", 0):
        return {}
    for storage in ("MultiReferenceData", "ReferenceData"):
        if names := file.numbered(rf"{storage.lower()}/image(\d*)"):
            arrays = {"reference": file.pictures(names, f"{storage}/DataType")}
            own = file.numbers(f"{storage}/ImageInfo/ExpTimes")
            own = own if len(own) else file.numbers(f"{storage}/ExpTime")
            exposures = file.numbers("ImageInfo/ExpTimes")[:views]
            if len(own) and len(exposures) == views and own.min() > 0 and exposures.min() > 0:
                arrays["monitor"] = MemoryArray(exposures / own.mean())
            return arrays
    return {}


@functools.lru_cache(maxsize=2)
def _parsed(path: Path, size: int, changed: int) -> dict[str, StoredArray]:
    """Return a file's arrays. Its ``size`` and the time when it ``changed`` keep the cache true."""
    with olefile.OleFileIO(str(path)) as ole:
        file = _Container(path, ole)
        names = _views(path, file)
        views = len(names)
        arrays = {"": file.pictures(names, "ImageInfo/DataType"), **_reference(file, views)}
        arrays[""].attrs = _lengths(path, file, views)
        for key, stream, unit in [
            ("angles", "ImageInfo/Angles", "deg"),
            ("x_shifts", "Alignment/X-Shifts", "pixel"),
            ("y_shifts", "Alignment/Y-Shifts", "pixel"),
        ]:
            if len(values := file.numbers(stream)[:views]) == views:
                arrays[key] = MemoryArray(values, {"units": unit})
    return arrays


def open_zeiss(path: Path) -> dict[str, StoredArray]:
    """Return the pictures as they are stored under the key '', and what goes with them.

    That may be ``reference``, ``monitor``, ``angles``, ``x_shifts`` and ``y_shifts``.
    """
    # A scan file names this file under several keys, and a large one takes seconds to parse.
    status = path.stat()
    return dict(_parsed(path.absolute(), status.st_size, status.st_mtime_ns))
