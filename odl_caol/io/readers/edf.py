"""The ESRF data format: pictures, each below a text header."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import optional_module
from odl_caol.io.readers.joined import JoinedArray
from odl_caol.io.readers.whole import WholeArray
from odl_caol.storage.arrays import MemoryArray, StoredArray
from odl_caol.storage.raw import RawArray

# It logs the damage that is raised as an error here.
logging.getLogger("fabio").addHandler(logging.NullHandler())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with optional_module("fabio.edfimage", extra="formats").EdfImage() as image:
        yield image.read(str(path))


def _decoded(number: int, path: Path) -> NDArray:
    with _opened(path) as image:
        return image.get_frame(number).data


def _header(frame: Any) -> dict[str, str]:
    return {key.lower(): value for key, value in frame.header.items()}


def _picture(path: Path, number: int, frame: Any) -> StoredArray:
    header = _header(frame)
    if "datatype" not in header or not frame.shape or not min(frame.shape):
        raise ValueError(f"{path}: its EDF header lacks DataType or Dim_1")
    if not header.get("compression", "no").lower().startswith("no"):
        return WholeArray(path, partial(_decoded, number), frame.shape, frame.dtype)
    order = ">" if "High" in header["byteorder"] else "<"
    dtype = np.dtype(frame.dtype).newbyteorder(order)
    if frame.bfname:  # the values lie in a file of their own
        return RawArray(Path(frame.bfname), frame.shape, dtype, frame.bfstart)
    # fabio would fill up the values with zeros.
    if frame.blobsize < np.prod(frame.shape) * dtype.itemsize:
        raise ValueError(f"{path}: its Size of {frame.blobsize} is too small for {frame.shape}")
    if path.suffix.lower() == ".gz":
        return WholeArray(path, partial(_decoded, number), frame.shape, frame.dtype)
    return RawArray(path, frame.shape, dtype, frame.start)


def _readings(header: dict[str, str]) -> dict[str, float]:
    """Return the positions of the motors and the counters that a ``header`` lists."""
    readings = {}
    for kind in ("motor", "counter"):
        names = header.get(f"{kind}_mne", "").split()
        for name, value in zip(names, header.get(f"{kind}_pos", "").split(), strict=False):
            with suppress(ValueError):  # a motor that was switched off
                readings[f"{kind}s.{name}"] = float(value)
    return readings


def open_edf(path: Path) -> dict[str, StoredArray]:
    """Return the pictures under the key '', and each of ``motors.NAME`` and ``counters.NAME``."""
    with _opened(path) as image:
        if image.incomplete_file:
            raise ValueError(f"{path}: is cut short: it ends in its frame {image.nframes}")
        frames = [image.get_frame(number) for number in range(image.nframes)]
        pictures = [_picture(path, number, frame) for number, frame in enumerate(frames)]
        readings = [_readings(_header(frame)) for frame in frames]
    arrays = {"": pictures[0]}
    if len(pictures) > 1:
        arrays[""] = JoinedArray([one.with_axes([None, *range(one.ndim)]) for one in pictures])
    for name in readings[0]:
        arrays[name] = MemoryArray([one.get(name, np.nan) for one in readings])
    return arrays
