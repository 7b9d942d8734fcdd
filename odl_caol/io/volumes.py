"""Volumes to train on or to scan: 3-D files, and series of slices."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.io.images import picture_files
from odl_caol.io.pictures import Picture, read_picture
from odl_caol.io.readers.formats import file_format
from odl_caol.storage.files import PathLike

FEWEST_SLICES = 3
GAP = 1.5  # times the smallest step between slices
SMALLEST_SHEAR = 0.1  # pixels from one end of a volume to the other; less is a header's rounding


@dataclass(frozen=True, eq=False)
class _Slice:
    """A picture, with the ``number`` and the ``position`` of a DICOM `Place`."""

    path: Path
    picture: Picture
    number: int | None = None
    position: NDArray | None = None


def _upright(slices: list[_Slice], positions: NDArray) -> NDArray:
    """Return the ``slices``, moved in their planes so that they lie along their common normal."""
    pixels = np.array([one.picture.pixels for one in slices])
    moves = (positions - positions.mean(axis=0))[:, 1:] / (slices[0].picture.pixel_size or np.inf)
    if np.ptp(moves, axis=0).max() < SMALLEST_SHEAR:
        return pixels
    height, *across = positions[-1] - positions[0]
    tilt = np.degrees(np.arctan2(np.hypot(*across), height))
    warnings.warn(
        f"{slices[0].path}: its series is sheared, as by a gantry's tilt of {tilt:.1f} degrees. "
        "The slices are moved in their planes to undo that.",
        stacklevel=2,
    )
    pairs = zip(pixels, moves, strict=True)
    return np.array([scipy.ndimage.shift(*pair, order=1, mode="nearest") for pair in pairs])


def _runs(slices: list[_Slice]) -> Iterator[Picture]:
    """Yield ``slices`` as volumes, cut where their positions jump.

    Without positions they follow their numbers, and without those they stay in order.
    """
    first = slices[0].picture
    positions = np.array([[np.nan] * 3 if one.position is None else one.position for one in slices])
    if not np.ptp(positions[:, 0]) > 0:
        if len({one.number for one in slices} - {None}) == len(slices):
            slices = sorted(slices, key=lambda one: one.number or 0)
        yield replace(first, pixels=np.array([one.picture.pixels for one in slices]))
        return
    heights, order = np.unique(positions[:, 0], return_index=True)
    step = float(np.diff(heights).min())
    for run in np.split(order, np.flatnonzero(np.diff(heights) > GAP * step) + 1):
        pixels = _upright([slices[index] for index in run], positions[run])
        yield replace(first, pixels=pixels, slice_spacing=step)


def _slices_of(path: Path, picture: Picture) -> tuple[str, list[_Slice]]:
    """Return the name of a file's series, and the slices of its ``picture``."""
    if file_format(path) != "DICOM":
        return "", [_Slice(path, picture)]
    from odl_caol.io.readers.dicom import places_of

    places = places_of(path)
    frames = picture.pixels.reshape(-1, *picture.pixels.shape[-2:])
    return places[0].series, [
        _Slice(path, replace(picture, pixels=frame), place.number, place.position)
        for frame, place in zip(frames, places, strict=True)
    ]


def load_volumes(paths: PathLike | Iterable[PathLike], key: str | None = None) -> list[Picture]:
    """Return the volumes in files and folders, each ``(slices, rows, columns)``.

    A 3-D file is one volume. The 2-D files of one size in one folder are another, in numbered
    order. DICOM slices are grouped by series, ordered by their position, cut where slices are
    missing, and set upright if the gantry was tilted. Volumes of fewer than 3 slices are left out.
    """
    volumes = list[Picture]()
    series = dict[tuple[Path, str, tuple[int, ...]], list[_Slice]]()
    for path in picture_files(paths):
        picture = read_picture(path, key)
        if picture.pixels.ndim == 2:
            name, slices = _slices_of(path, picture)
            series.setdefault((path.parent, name, picture.pixels.shape), []).extend(slices)
        elif file_format(path) == "DICOM":
            volumes += _runs(_slices_of(path, picture)[1])
        else:
            volumes.append(picture)
    volumes += [volume for slices in series.values() for volume in _runs(slices)]
    if not (volumes := [one for one in volumes if len(one.pixels) >= FEWEST_SLICES]):
        raise ValueError(
            f"the images hold no volume of {FEWEST_SLICES} or more neighbouring slices"
        )
    return volumes
