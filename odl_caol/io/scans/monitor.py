"""The key ``data.monitor``: the beam's strength or the exposure in each view."""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.findings import ScanWarning, listed
from odl_caol.io.readers import layouts
from odl_caol.io.readers.table import MONITOR, read_column
from odl_caol.io.scans.paths import is_table, locate, open_entry
from odl_caol.io.scans.schema import ArrayFile
from odl_caol.storage.files import named

STEADY = 1e-4  # a relative change that no detector shows
WORTH_A_WORD = 0.01


def _warn(message: str) -> None:
    warnings.warn(message, ScanWarning, stacklevel=3)


def _unusable(readings: NDArray) -> NDArray:
    return ~(np.isfinite(readings) & (readings > 0))


def _of_exposed_frames(readings: NDArray, image_key: NDArray | None) -> NDArray:
    if image_key is None:
        return readings
    return readings[np.isin(image_key, (layouts.PROJECTION, layouts.FLAT))]


def is_worth_using(path: Path, layout: layouts.Layout, readings: NDArray) -> bool:
    """Return whether the ``readings`` of a file's own monitor are whole and change; say if much."""
    readings = _of_exposed_frames(np.ravel(readings).astype(float), layout.image_key)
    unusable = _unusable(readings)
    if unusable.all():  # a placeholder
        return False
    if unusable.any():
        _warn(
            f"{path.name}: its beam monitor {layout.monitor} is not used, since {unusable.sum()} "
            "of its readings are not positive"
        )
        return False
    level = 1.0 if layout.image_key is None else readings[0]
    change = abs(readings / level - 1).max()
    if change > WORTH_A_WORD:
        _warn(
            f"{path.name}: the beam or the exposure changes by {change:.0%}, which is corrected by "
            f"the file's {layout.monitor!r}. Set data.monitor = false to leave that out."
        )
    return bool(change > STEADY)


def _readings(folder: Path, entry: ArrayFile) -> NDArray:
    path = locate(folder, entry.file)
    if is_table(path, entry):
        with named("data.monitor"):
            return read_column(path, entry.key, MONITOR)
    array = open_entry(folder, "data.monitor", entry)
    if array.squeezed().ndim > 1:
        raise ValueError(f"data.monitor needs one number a view, got the shape {array.shape}")
    return np.asarray(array, float).ravel()


def _over_the_flats(readings: NDArray, image_key: NDArray) -> NDArray:
    """Return the views' ``readings`` over those of the flat field, which is linear in time too."""
    is_view = image_key == layouts.PROJECTION
    is_flat = image_key == layouts.FLAT
    own = readings[is_view]
    if not is_flat.any():
        return own / own[0]
    times, groups = np.unique(layouts.flat_times(image_key), return_inverse=True)
    levels = np.bincount(groups, readings[is_flat]) / np.bincount(groups)
    return own / np.interp(np.arange(len(own)), times, levels)


def monitor_of(
    folder: Path, entry: ArrayFile, views: int, layout: layouts.Layout | None
) -> NDArray:
    """Return the monitor ``entry`` for so many ``views``, relative to the flat field.

    One with a reading for each frame of an NXtomo ``layout`` may have any unit.
    """
    readings = _readings(folder, entry)
    image_key = None
    if layout and layout.image_key is not None and len(readings) == len(layout.image_key):
        if len(readings) != views or entry.key == layout.monitor:
            image_key = layout.image_key
    if image_key is None and len(readings) != views:
        raise ValueError(
            f"data.monitor has {len(readings)} readings, but the data has {views} views"
        )
    places = _of_exposed_frames(np.arange(len(readings)), image_key)
    if len(wrong := places[_unusable(readings[places])]):
        found = listed((f"{readings[place]:g} at {place}" for place in wrong), 4)
        raise ValueError(f"data.monitor must be positive, but has {found}, counted from 0")
    return readings if image_key is None else _over_the_flats(readings, image_key)
