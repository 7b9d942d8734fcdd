"""MATLAB files. SciPy writes only arrays that are in memory, so the image is appended here."""

import struct
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from odl_caol.io.writers.volume import Volume

LARGEST_VERSION_5 = 2**31 - 2**10
INT8, INT32, UINT32, MATRIX = 1, 5, 6, 14
# MATLAB's name, and version 5's numbers for the class and for the stored type.
CLASSES = {"float32": ("single", 7, 7), "uint8": ("uint8", 9, 2), "uint16": ("uint16", 11, 4)}


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)


def _write_version_5(path: Path, volume: Volume, dtype: np.dtype) -> None:
    shape = *volume.shape[-2:], *volume.shape[:-2]
    size = dtype.itemsize * volume.pictures.size
    _, array_class, stored_type = CLASSES[dtype.name]
    header = _element(UINT32, struct.pack("=II", array_class, 0))
    header += _element(INT32, np.array(shape, np.int32).tobytes()) + _element(INT8, b"image")
    header += struct.pack("=II", stored_type, size)
    with path.open("wb") as file:
        scipy.io.savemat(file, {"pixel_size": volume.pixel_size, "settings": volume.settings_text})
        file.write(struct.pack("=II", MATRIX, len(header) + size + -size % 8) + header)
        for picture in volume:
            file.write(picture.astype(dtype).tobytes("F"))
        file.write(bytes(-size % 8))


def _write_version_7_3(path: Path, volume: Volume, dtype: np.dtype) -> None:
    count, rows, columns = volume.pictures.shape
    with path.open("w+b") as raw:
        with h5py.File(raw, "w", userblock_size=512) as file:
            image = file.create_dataset("image", (count, columns, rows), dtype)
            for index, picture in enumerate(volume):
                image[index] = picture.T
            file["pixel_size"] = [[volume.pixel_size]]
            file["settings"] = np.frombuffer(volume.settings_text.encode("utf-16-le"), "<u2")[
                :, None
            ]
            file["settings"].attrs["MATLAB_int_decode"] = np.int32(2)
            kinds = {"image": CLASSES[dtype.name][0], "pixel_size": "double", "settings": "char"}
            for name, kind in kinds.items():
                file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        raw.seek(0)
        raw.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")


def write(path: Path, volume: Volume) -> None:
    """Write ``image``, with the slices last, ``pixel_size`` and ``settings``."""
    dtype = volume.dtype if volume.levels else np.dtype(np.float32)
    fits = dtype.itemsize * volume.pictures.size <= LARGEST_VERSION_5
    (_write_version_5 if fits else _write_version_7_3)(path, volume, dtype)
