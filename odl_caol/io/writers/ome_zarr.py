"""OME-Zarr 0.4, which more viewers read than any later version."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from odl_caol.io.writers.volume import Series, Volume
from odl_caol.storage.records import Record

SMALLEST_LEVEL, CHUNK = 256, 1024  # pixels


def _halved(level: zarr.Array, place: tuple[int, ...]) -> Iterator[NDArray]:
    """Yield the means of 2 x 2 (x 2) voxels of the image at a ``place``, slice by slice.

    An odd last one counts twice.
    """
    is_stack = level.ndim - len(place) == 3
    for first in range(0, level.shape[-3], 2) if is_stack else [0]:
        values = np.asarray(level[(*place, slice(first, first + 2) if is_stack else ...)])
        picture = values.mean(0) if is_stack else values
        picture = np.pad(picture, [(0, size % 2) for size in picture.shape], "edge")
        means = picture.reshape(len(picture) // 2, 2, -1, 2).mean(axis=(1, 3))
        yield means.round() if level.dtype.kind == "u" else means


def _write(
    path: Path, volumes: Sequence[Volume], further: list[Record], attributes: Record
) -> None:
    """Write the ``volumes`` along the ``further`` axis; without one, there is only one."""
    root, first = zarr.open_group(path, mode="w", zarr_format=2), volumes[0]
    shape, extra = first.shape, len(further)
    places = [(number,)[:extra] for number in range(len(volumes))]
    datasets = list[dict]()
    images: Sequence[Iterable[NDArray]] = volumes
    while True:
        name, zoom, steps = str(len(datasets)), 2 ** len(datasets), np.array(first.voxel_size)
        level = root.create_array(
            name,
            shape=(len(volumes),) * extra + shape,
            dtype=first.dtype,
            chunks=(*[1] * (extra + first.is_stack), *(min(size, CHUNK) for size in shape[-2:])),
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        for place, pictures in zip(places, images, strict=True):
            for index, picture in enumerate(pictures):
                level[(*place, index if first.is_stack else ...)] = picture
        origin = first.origin[-len(shape) :] + (zoom - 1) / 2 * steps
        moves = [
            {"type": "scale", "scale": [1.0] * extra + (zoom * steps).tolist()},
            {"type": "translation", "translation": [0.0] * extra + origin.tolist()},
        ]
        datasets.append({"path": name, "coordinateTransformations": moves})
        if max(shape) <= SMALLEST_LEVEL:
            break
        images = [_halved(level, place) for place in places]
        shape = tuple(-(-size // 2) for size in shape)
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"[-len(shape) :]]
    image: Any = {"version": "0.4", "name": "attenuation", "axes": further + axes}
    scales = [image | {"datasets": datasets}]
    root.attrs.update({"multiscales": scales, "units": first.units, **attributes})


def write(path: Path, volume: Volume) -> None:
    """Write the image, and copies of half its size until one is small."""
    _write(path, [volume], [], {"settings": volume.settings})


def write_series(path: Path, series: Series) -> None:
    """Write frames along an axis of time, and other scans as channels."""
    axis = {"name": "t", "type": "time"} if series.is_in_time else {"name": "c", "type": "channel"}
    _write(path, series.volumes, [axis], {"settings": series.settings, "names": series.labels})
