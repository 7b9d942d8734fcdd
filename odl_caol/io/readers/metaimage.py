"""ITK's MetaImage files, in which RTK keeps projections."""

import zlib
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.io.readers.whole import WholeArray
from odl_caol.storage.arrays import StoredArray
from odl_caol.storage.files import existing_file
from odl_caol.storage.raw import RawArray

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": f"u{code[1]}" for name, code in _TYPES.items()} | {
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
LONGEST_LINE = 4096


def _inflated(offset: int, dtype: np.dtype, path: Path) -> NDArray:
    return np.frombuffer(zlib.decompress(path.read_bytes()[offset:]), dtype)


def open_metaimage(path: Path) -> dict[str, StoredArray]:
    """Return the array. Its ``"plane"`` holds the first pixel's (u, v), and the two steps."""
    header = dict[str, str]()
    with path.open("rb") as file:
        while "ElementDataFile" not in header:
            key, value = file.readline(LONGEST_LINE).decode(errors="replace").split("=", 1)
            header[key.strip()] = value.strip()
        offset = file.tell()

    def numbers(default: NDArray, *keys: str) -> NDArray:
        return next(
            (np.array(header[key].split(), float) for key in keys if key in header), default
        )

    def is_set(*keys: str) -> bool:
        return any(header.get(key, "").lower() == "true" for key in keys)

    shape = [int(size) for size in header["DimSize"].split()][::-1]
    if header.get("ElementNumberOfChannels", "1") != "1" or len(shape) < 2:
        raise ValueError(f"{path}: needs one value a pixel, and two axes or more")
    order = ">" if is_set("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    dtype, axes = np.dtype(order + _TYPES[header["ElementType"].removeprefix("MET_")]), len(shape)
    spacing = numbers(np.ones(axes), "ElementSpacing", "ElementSize")
    turn = numbers(np.eye(axes), "TransformMatrix", "Rotation", "Orientation").reshape(axes, axes)
    plane = np.vstack(
        [numbers(np.zeros(axes), "Offset", "Origin", "Position"), turn * spacing[:, None]]
    )
    attrs = {"pixel_size": float(spacing[0]), "plane": plane[:3, :2]}
    if (name := header["ElementDataFile"]).upper() != "LOCAL":
        path, offset = existing_file(path.parent / name), int(header.get("HeaderSize", 0))
    if is_set("CompressedData"):
        return {"": WholeArray(path, partial(_inflated, offset, dtype), shape, dtype, attrs)}
    if offset < 0:  # the values end the file
        offset = path.stat().st_size - int(np.prod(shape)) * dtype.itemsize
    return {"": RawArray(path, shape, dtype, max(offset, 0), attrs)}
