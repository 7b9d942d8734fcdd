"""Volumes to train on or to scan: 3-D files, and series of slices."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from odl_caol.io.images import picture_files
from odl_caol.io.pictures import Picture, read_picture
from odl_caol.io.readers.formats import file_format
from odl_caol.storage.files import PathLike, reading

FEWEST_SLICES = 3
GAP = 1.5  # times the smallest step between slices


def _runs(slices: list[tuple[float | None, Picture]]) -> Iterator[Picture]:
    """Yield slices as volumes, cut where their places jump. Without places they stay in order."""
    pictures, cuts, step = [picture for _, picture in slices], [], None
    places = np.array([place for place, _ in slices], float)
    if np.isfinite(places).all() and np.ptp(places) > 0:
        places, order = np.unique(places, return_index=True)
        pictures, step = [pictures[index] for index in order], float(np.diff(places).min())
        cuts = (np.flatnonzero(np.diff(places) > GAP * step) + 1).tolist()
    for first, stop in zip([0, *cuts], [*cuts, len(pictures)], strict=True):
        pixels = np.array([one.pixels for one in pictures[first:stop]])
        yield Picture(pixels, pictures[0].pixel_size, pictures[0].white, step)


def load_volumes(paths: PathLike | Iterable[PathLike], key: str | None = None) -> list[Picture]:
    """Return the volumes in files and folders, each ``(slices, rows, columns)``.

    A 3-D file is one volume. The 2-D files of one size in one folder are another, in numbered
    order. DICOM slices are grouped by series, ordered by their position, and cut
    where slices are missing. Volumes of fewer than 3 slices are left out.
    """
    volumes = []
    series = dict[tuple[Path, str, tuple[int, ...]], list[tuple[float | None, Picture]]]()
    for path in picture_files(paths):
        picture, name, place = read_picture(path, key), "", None
        if picture.pixels.ndim == 3:
            volumes.append(picture)
            continue
        if file_format(path) == "DICOM":
            from odl_caol.io.readers.dicom import place_in_series

            with reading(path, "DICOM"):
                name, place = place_in_series(path)
        series.setdefault((path.parent, name, picture.pixels.shape), []).append((place, picture))
    volumes += [volume for slices in series.values() for volume in _runs(slices)]
    if not (volumes := [one for one in volumes if len(one.pixels) >= FEWEST_SLICES]):
        raise ValueError(
            f"the images hold no volume of {FEWEST_SLICES} or more neighbouring slices"
        )
    return volumes
