"""OME-Zarr 0.4, which more viewers read than any later version."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from odl_caol.io.writers.volume import Volume

SMALLEST_LEVEL, CHUNK = 256, 1024  # pixels


def _halved(level: zarr.Array) -> Iterator[NDArray]:
    """Yield the means of 2 x 2 (x 2) voxels, slice by slice. An odd last one counts twice."""
    for first in range(0, level.shape[0], 2) if level.ndim == 3 else [None]:
        picture = (
            np.asarray(level) if first is None else np.asarray(level[first : first + 2]).mean(0)
        )
        picture = np.pad(picture, [(0, size % 2) for size in picture.shape], "edge")
        means = picture.reshape(len(picture) // 2, 2, -1, 2).mean(axis=(1, 3))
        yield means.round() if level.dtype.kind == "u" else means


def write(path: Path, volume: Volume) -> None:
    """Write the image, and copies of half its size until one is small."""
    root = zarr.open_group(path, mode="w", zarr_format=2)
    shape = volume.shape
    datasets = list[dict]()
    pictures: Iterable[NDArray] = volume
    while True:
        name, zoom, steps = str(len(datasets)), 2 ** len(datasets), np.array(volume.voxel_size)
        level = root.create_array(
            name,
            shape=shape,
            dtype=volume.dtype,
            chunks=(*[1] * volume.is_stack, *(min(size, CHUNK) for size in shape[-2:])),
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        for index, picture in enumerate(pictures):
            level[index if volume.is_stack else ...] = picture
        origin = volume.origin[-len(shape) :] + (zoom - 1) / 2 * steps
        moves = {"scale": zoom * steps, "translation": origin}
        moves_as_listed = [{"type": kind, kind: one.tolist()} for kind, one in moves.items()]
        datasets.append({"path": name, "coordinateTransformations": moves_as_listed})
        if max(shape) <= SMALLEST_LEVEL:
            break
        pictures, shape = _halved(level), tuple(-(-size // 2) for size in shape)
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"[-len(shape) :]]
    image: Any = {"version": "0.4", "name": "attenuation", "axes": axes, "datasets": datasets}
    root.attrs.update({"multiscales": [image], "units": volume.units, "settings": volume.settings})
