"""The arrays that a scan file's table ``[data]`` names, as a `Source`."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.findings import ScanWarning
from odl_caol.ct.data.source import VIEW, Field, Source
from odl_caol.io.readers import layouts
from odl_caol.io.readers.series import FileSeries
from odl_caol.io.scans.paths import open_entry
from odl_caol.io.scans.schema import Data
from odl_caol.storage.arrays import StoredArray

AXES = ("slice", "view", "detector")


def _check_keys(data: Data, has_flat_frames: bool) -> list[str]:
    """Refuse keys that contradict each other, and return the axes."""
    for key in ("axes", "kind"):
        if getattr(data, key) is None:
            raise ValueError(f"the key data.{key} is missing")
    axes = list[str](data.axes or [])
    if sorted(axes) not in (sorted(AXES), sorted(AXES[1:])):
        raise ValueError(
            f"data.axes = {axes} must name view and detector, and for a stack slice, once"
        )
    # Line integrals may come with the photons that they were measured with.
    unused = ("scale",) if data.kind == "counts" else ("flat", "flat_after", "dark")
    for key in unused:
        if getattr(data, key) not in (None, 1.0):
            raise ValueError(f"data.{key} does not apply to data.kind = {data.kind!r}")
    levels = (data.photons is not None) + (data.flat is not None)
    if data.kind == "counts" and (levels or has_flat_frames) != 1:
        raise ValueError("counts need either data.photons or data.flat, and not both")
    if data.flat_after is not None and data.flat is None:
        raise ValueError("data.flat_after needs data.flat, the field from before the scan")
    return axes


def _ordered(name: str, array: StoredArray, axes: list[str]) -> StoredArray:
    """Return an array that is stored with ``axes`` as ``(slices, views, cells)``."""
    if array.ndim > len(axes) and array.squeezed().ndim <= len(axes):
        spare = [axis for axis, length in enumerate(array.shape) if length == 1][
            len(axes) - array.ndim :
        ]
        array = array.with_axes([axis for axis in range(array.ndim) if axis not in spare])
    if array.ndim != len(axes):
        raise ValueError(
            f"{name} has the shape {array.shape}, which does not fit data.axes = {axes}"
        )
    return array.with_axes([axes.index(axis) if axis in axes else None for axis in AXES])


def _stretched(name: str, array: StoredArray, shape: tuple[int, ...]) -> StoredArray:
    if any(own not in (1, length) for own, length in zip(array.shape, shape, strict=True)):
        raise ValueError(
            f"{name} has {array.shape} slices, views and cells, but the data has {shape}"
        )
    for axis, length in enumerate(shape):
        if array.shape[axis] != length:
            array = array.broadcast(axis, length)
    return array


def _field(name: str, array: StoredArray, axes: list[str], shape: tuple[int, ...]) -> Field:
    """Return flat or dark frames, for all of the data's slices and cells."""
    if array.size in (1, shape[-1]) and array.squeezed().ndim <= 1:
        frames = array.squeezed().with_axes([None, None, 0 if array.size > 1 else None])
    elif array.ndim == len(axes) - 1:
        frames = _ordered(name, array, [axis for axis in axes if axis != "view"])
    else:
        frames = _ordered(name, array, layouts.stated_axes(array) or axes)
    per_view = frames.shape == shape
    return Field(_stretched(name, frames, (shape[0], frames.shape[VIEW], shape[2])), per_view)


def _check_numbering(series: FileSeries, along: str, has_own_angles: bool) -> None:
    """Refuse a set of files that would put views at wrong angles, and warn of a doubtful one."""
    numbering = series.numbering
    if numbering.has_calibration:
        raise ValueError(
            f"data.file: flat or dark fields seem to be among the files ({numbering.mixture}). "
            "Name them in data.flat and data.dark, or pick the projections with a * in data.file."
        )
    if numbering.gaps and along == "view" and not has_own_angles:
        raise ValueError(
            f"data.file: files are missing, since their numbers jump {numbering.gaps}. Even steps "
            "would give the later views wrong angles: give a list or a file of each view's angle."
        )
    if numbering.mixture:
        message = f"data.file: files of several names are taken in turn ({numbering.mixture})"
        warnings.warn(message, ScanWarning, stacklevel=2)
    if numbering.gaps and along != "view":
        message = f"data.file: files are missing, since their numbers jump {numbering.gaps}"
        warnings.warn(message, ScanWarning, stacklevel=2)


def _in_groups(frames: StoredArray, views: NDArray) -> tuple[Field, ...]:
    """Return a field for the frames that were taken at each time, counted in views."""
    groups = [(time, np.flatnonzero(views == time)) for time in np.unique(views).tolist()]
    return tuple(
        Field(frames.take(VIEW, places), view=time, share=len(places)) for time, places in groups
    )


def flats_in_time(flat: Field, taken_at: NDArray, angles: NDArray) -> tuple[Field, ...]:
    """Return the flat frames in groups, by the angles at which they were taken."""
    if flat.per_view or len(taken_at) != flat.frames.shape[VIEW] or not np.isfinite(taken_at).all():
        return (flat,)
    return _in_groups(flat.frames, np.abs(angles - taken_at[:, None]).argmin(axis=1))


def source_of(folder: Path, data: Data, image_key: NDArray | None, has_own_angles: bool) -> Source:
    """Return the data unread. ``image_key`` says which of its frames are flat or dark fields."""
    counts, roles = data.kind == "counts", np.zeros(0) if image_key is None else image_key
    axes = _check_keys(data, bool((roles == layouts.FLAT).any()))
    named = {
        key: open_entry(folder, f"data.{key}", entry)
        for key in ("flat", "flat_after", "dark", "weights")
        if (entry := getattr(data, key)) is not None
    }
    others = tuple(path for array in named.values() for path in array.files)
    stored = open_entry(folder, "data.file", data, others)
    values = _ordered("data.file", stored, axes)
    if isinstance(stored, FileSeries):
        _check_numbering(stored, axes[0], has_own_angles)
    flats, dark = tuple[Field, ...](), None
    if image_key is not None:
        is_view, is_flat, is_dark = (
            image_key == role for role in (layouts.PROJECTION, layouts.FLAT, layouts.DARK)
        )
        if len(image_key) != values.shape[VIEW] or not is_view.any():
            raise ValueError(f"the file's image_key marks no projections along data.axes = {axes}")
        if counts and is_dark.any():
            dark = Field(values.take(VIEW, is_dark))
        if counts and not data.photons and is_flat.any():
            flats = _in_groups(values.take(VIEW, is_flat), is_view.cumsum()[is_flat] - 0.5)
        values = values.take(VIEW, is_view)
    fields = {
        key: _field(f"data.{key}", named[key], axes, values.shape)
        for key in named.keys() - {"weights"}
    }
    if "flat_after" in fields:
        flats = fields["flat"], replace(fields["flat_after"], view=values.shape[VIEW] - 0.5)
    elif "flat" in fields:
        flats = (fields["flat"],)
    weights = named.get("weights")
    if weights is not None:
        weights = _stretched("data.weights", _ordered("data.weights", weights, axes), values.shape)
    return Source(
        values,
        "counts" if counts else "line-integrals",
        data.scale or 1.0,
        data.photons,
        data.electronic_noise or 0.0,
        weights,
        flats,
        fields.get("dark", dark),
    )
