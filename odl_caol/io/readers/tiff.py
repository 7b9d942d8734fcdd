"""TIFF files, page by page."""

import itertools
import logging
import math
import struct
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray

from odl_caol.io.readers.units import millimetres
from odl_caol.io.readers.whole import WholeArray
from odl_caol.storage.arrays import Box, StoredArray
from odl_caol.storage.files import reading
from odl_caol.storage.raw import RawArray, read_box

# It logs the damage that is raised as an error here.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def _check_complete(path: Path, file: tifffile.TiffFile) -> None:
    """Refuse a file that was cut off. Its first pages would read without complaint."""
    size, count = file.filehandle.size, len(file.pages)
    file.filehandle.seek(file.pages.next_page_offset)
    pointer = file.filehandle.read(file.tiff.offsetsize)
    more = len(pointer) < file.tiff.offsetsize or struct.unpack(file.tiff.offsetformat, pointer)[0]
    last = file.pages[-1]
    short = (
        max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=False)), default=0) > size
    )
    declared = (file.imagej_metadata or {}).get("images", 1) * file.pages.first.size
    for metadata in (file.shaped_metadata or [])[:1]:
        declared = math.prod(metadata["shape"])
    if more or short or declared > sum(series.size for series in file.series):
        raise ValueError(f"{path}: is cut short: it ends at or after its page {count}")


def _attributes(file: tifffile.TiffFile) -> dict[str, object]:
    page, axes = file.pages.first, file.series[0].axes
    unit = (file.imagej_metadata or {}).get("unit", "cm" if page.resolutionunit == 3 else "")
    length = millimetres(unit)
    return {
        "pixel_size": length and page.resolution[0] and length / page.resolution[0],
        "colour_axis": axes.index("S") - len(axes) if "S" in axes else None,
        "photometric": getattr(page.photometric, "name", ""),
        "palette": page.colormap if page.photometric == tifffile.PHOTOMETRIC.PALETTE else None,
    }


def _has_strips(page: tifffile.TiffPage, first: tifffile.TiffPage) -> bool:
    is_known = page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in (1, 2)
    is_plain = (
        page.compression not in tifffile.TIFF.IMAGE_COMPRESSIONS and page.bitspersample % 8 == 0
    )
    is_alike = page.rowsperstrip == first.rowsperstrip and all(page.databytecounts)
    return is_known and is_plain and is_alike and not page.is_tiled and page.rowsperstrip > 0


class _Pages(StoredArray):
    """Pages along the leading axes. Only the rows, or the compressed strips, in need are read."""

    def __init__(
        self,
        path: Path,
        file: tifffile.TiffFile,
        pages: list[tifffile.TiffPage],
        shape: tuple[int, ...],
    ) -> None:
        self.files, self.shape, self.attrs = (path.absolute(),), shape, _attributes(file)
        self._page_shape, self._numbers = pages[0].shape, [page.index for page in pages]
        self._stored = np.dtype(pages[0].dtype).newbyteorder(file.byteorder)
        plain = all(page.is_final and page.dtype != bool for page in pages)
        self._offsets = [page.dataoffsets[0] for page in pages] if plain else None
        whole = self._page_shape[-1:] if plain else self._page_shape
        self._strip = 0  # the rows that are compressed together, if tifffile can decode them
        if not plain and len(whole) == 2 and all(_has_strips(page, pages[0]) for page in pages):
            self._strip = min(pages[0].rowsperstrip, whole[0])
            whole = self._strip, whole[1]
        self.dtype = np.dtype(pages[0].dtype)
        self.chunks = (*[1] * (self.ndim - len(whole)), *whole)

    def _strips(self, page: tifffile.TiffPage, raw: BinaryIO, box: Box) -> NDArray:
        first, strips = box[0].start // self._strip, []
        for index in range(first, (box[0].stop - 1) // self._strip + 1):
            raw.seek(page.dataoffsets[index])
            strips.append(page.decode(raw.read(page.databytecounts[index]), index)[0][0, ..., 0])
        skipped = first * self._strip
        return np.concatenate(strips)[box[0].start - skipped : box[0].stop - skipped, box[1]]

    def _decoded(
        self, number: int, file: tifffile.TiffFile, others: dict, files: ExitStack
    ) -> NDArray:
        if "pillow" not in others:
            try:
                return file.pages[number].asarray()
            except (ValueError, ImportError):  # tifffile leaves LZW and JPEG to an optional package
                from PIL import Image

                others["pillow"] = files.enter_context(Image.open(self.files[0]))
        others["pillow"].seek(number)
        page = np.array(others["pillow"])
        if self.attrs["photometric"] == "MINISWHITE" and others["pillow"].mode in ("1", "L"):
            return ~page  # Pillow inverts these, and tifffile does not
        return page if page.shape == self._page_shape else np.moveaxis(page, -1, 0)

    def read(self, box: Box) -> NDArray:
        split, others = self.ndim - len(self._page_shape), dict[str, object]()
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        with reading(self.files[0], "TIFF"), ExitStack() as files:
            raw = files.enter_context(self.files[0].open("rb"))
            file = None if self._offsets else files.enter_context(tifffile.TiffFile(raw))
            for place in itertools.product(*(range(part.start, part.stop) for part in box[:split])):
                index = int(np.ravel_multi_index(place, self.shape[:split])) if place else 0
                if self._offsets:
                    page = read_box(
                        raw, self._offsets[index], self._page_shape, self._stored, box[split:]
                    )
                elif file and self._strip:
                    page = self._strips(file.pages[self._numbers[index]].aspage(), raw, box[split:])
                else:
                    page = self._decoded(self._numbers[index], file, others, files)[box[split:]]
                values[tuple(at - part.start for at, part in zip(place, box, strict=False))] = page
        return values


def _all_series(count: int, path: Path) -> NDArray:
    with tifffile.TiffFile(path) as file:
        return np.array(
            [one.asarray() for one in file.series if one.shape == file.series[0].shape][:count]
        )


def open_tiff(path: Path) -> dict[str, StoredArray]:
    """Return the file's pages as one array."""
    with tifffile.TiffFile(path) as file:
        _check_complete(path, file)
        first = file.series[0]
        # Pages that were appended one by one each form a series.
        series = [one for one in file.series if one.shape == first.shape]
        if any(one.shape != first.shape and not one.keyframe.is_reduced for one in file.series):
            warnings.warn(
                f"{path}: pages of another shape than {first.shape} are left out", stacklevel=2
            )
        shape = first.shape if len(series) == 1 else (len(series), *first.shape)
        if len(series) == 1 and first.dataoffset is not None and first.dtype != bool:
            dtype = np.dtype(first.dtype).newbyteorder(file.byteorder)
            return {"": RawArray(path, shape, dtype, first.dataoffset, _attributes(file))}
        pages = [page for one in series for page in one.pages]
        if any(page is None for page in pages):
            raise ValueError(f"{path}: lacks some of the pages that it declares")
        page_shape = first.keyframe.shape
        regular = all(page.parent is file and isinstance(page.index, int) for page in pages)
        if (
            regular
            and shape[-len(page_shape) :] == page_shape
            and len(pages) * math.prod(page_shape) == math.prod(shape)
        ):
            return {"": _Pages(path, file, [page.aspage() for page in pages], shape)}
        load = partial(_all_series, len(series))
        attrs = _attributes(file) | {"spans_files": any(one.parent is not file for one in pages)}
        return {"": WholeArray(path, load, shape, first.dtype, attrs)}
