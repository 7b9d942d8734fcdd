"""The arrays that a scan file's table ``[data]`` names, as a `Source`."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.findings import ScanWarning
from odl_caol.ct.data.source import VIEW, Field, Source
from odl_caol.io.readers import layouts
from odl_caol.io.readers.formats import format_by_name
from odl_caol.io.readers.numbering import Numbering
from odl_caol.io.readers.series import FileSeries
from odl_caol.io.scans import sets
from odl_caol.io.scans.monitor import monitor_of
from odl_caol.io.scans.paths import open_entry
from odl_caol.io.scans.schema import Data
from odl_caol.io.scans.shifts import shifted
from odl_caol.io.scans.signed import signing_of
from odl_caol.storage.arrays import StoredArray
from odl_caol.storage.files import named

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
    unused = ("scale",) if data.kind == "counts" else ("flat", "flat_after", "dark", "monitor")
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
    if len(axes) == len(AXES):
        with named(name):
            array = sets.as_one_stack(array)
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


def in_order_of(source: Source, angles: NDArray) -> Source:
    """Return the ``source`` with its files in the order that fits the ``angles`` in their names."""
    numbering = source.values.attrs.get("numbering")
    order = sets.order_for(numbering, angles) if isinstance(numbering, Numbering) else None
    return source if order is None else replace(source, values=source.values.take(VIEW, order))


def _views(
    stored: StoredArray,
    others: dict[str, StoredArray],
    axes: list[str],
    has_own_angles: bool,
    listed_views: int | None,
) -> StoredArray:
    """Return ``data.file`` in our axes' order. With a file a view, it has a ``"numbering"``."""
    if not isinstance(stored, FileSeries):
        return _ordered("data.file", stored, axes)
    if axes[0] == "view":
        stored = sets.without_alignment(stored, listed_views)
    values = _ordered("data.file", stored, axes)
    fields = [one.numbering for one in others.values() if isinstance(one, FileSeries)]
    sets.check_numbering(stored.numbering, fields, axes[0], has_own_angles)
    if axes[0] == "view" and values.shape[VIEW] == len(stored):
        values.attrs = {**values.attrs, "numbering": stored.numbering}
    return values


def _keyed(source: Source, image_key: NDArray, axes: list[str]) -> Source:
    """Return a ``source`` of all frames as the views and fields that its ``image_key`` marks."""
    frames = source.values
    is_view, is_flat, is_dark = (
        image_key == role for role in (layouts.PROJECTION, layouts.FLAT, layouts.DARK)
    )
    if len(image_key) != frames.shape[VIEW] or not is_view.any():
        raise ValueError(f"the file's image_key marks no projections along data.axes = {axes}")
    if source.kind == "counts" and is_dark.any():
        source = replace(source, dark=Field(frames.take(VIEW, is_dark)))
    if source.kind == "counts" and not source.photons and is_flat.any():
        flats = _in_groups(frames.take(VIEW, is_flat), layouts.flat_times(image_key))
        source = replace(source, flats=flats)
    return replace(source, values=frames.take(VIEW, is_view))


def _timed(flat: Field, stored: StoredArray, values: StoredArray) -> tuple[Field, ...]:
    """Return a ``flat`` field in groups, if the names of its ``stored`` files give their times."""
    if flat.per_view or not isinstance(stored, FileSeries):
        return (flat,)
    numbering = values.attrs.get("numbering")
    views = numbering if isinstance(numbering, Numbering) else None
    times = sets.flat_times(stored.numbering, views, values.shape[VIEW])
    frames, spare = divmod(flat.frames.shape[VIEW], len(stored))
    if times is None or spare or not np.ptp(times):
        return (flat,)
    return _in_groups(flat.frames, times.repeat(frames))


def _with_fields(source: Source, arrays: dict[str, StoredArray], axes: list[str]) -> Source:
    """Return the ``source`` with the ``arrays`` of the keys beside ``data.file``."""
    shape = source.values.shape
    fields = {
        key: _field(f"data.{key}", array, axes, shape)
        for key, array in arrays.items()
        if key != "weights"
    }
    if "flat_after" in fields:
        after = replace(fields["flat_after"], view=shape[VIEW] - 0.5)
        source = replace(source, flats=(fields["flat"], after))
    elif "flat" in fields:
        source = replace(source, flats=_timed(fields["flat"], arrays["flat"], source.values))
    if "weights" in arrays:
        weights = _ordered("data.weights", arrays["weights"], axes)
        source = replace(source, weights=_stretched("data.weights", weights, shape))
    return replace(source, dark=fields.get("dark", source.dark))


def _unsigned(source: Source) -> Source:
    """Return a ``source`` of counts with the values that its detector gave."""
    bright = [source.values, *(one.frames for one in source.flats)]
    dark = None if source.dark is None else source.dark.frames
    signing = signing_of(bright, dark, source.photons)
    if signing is None:
        return source
    warnings.warn(f"data.file: {signing}", ScanWarning, stacklevel=2)

    def undone(field: Field) -> Field:
        return replace(field, frames=signing.undone(field.frames))

    return replace(
        source,
        values=signing.undone(source.values),
        flats=tuple(map(undone, source.flats)),
        dark=source.dark and undone(source.dark),
    )


def source_of(
    folder: Path,
    data: Data,
    layout: layouts.Layout | None,
    has_own_angles: bool,
    listed_views: int | None = None,
) -> Source:
    """Return the ``data`` of a scan file in ``folder``, unread.

    Its ``layout`` may say which frames are flat or dark fields. ``has_own_angles`` is whether each
    view has its angle listed, and ``listed_views`` the length of that list if it is known.
    """
    image_key = None if layout is None else layout.image_key
    axes = _check_keys(data, image_key is not None and layouts.FLAT in image_key)
    arrays = {
        key: open_entry(folder, f"data.{key}", entry, as_recorded=True)
        for key in ("flat", "flat_after", "dark", "weights")
        if (entry := getattr(data, key)) is not None
    }
    # The file that holds a Zeiss reference holds a view too.
    others = tuple(
        path
        for key, array in arrays.items()
        for path in array.files
        if not (getattr(data, key).key and format_by_name(path) == "Zeiss")
    )
    stored = open_entry(folder, "data.file", data, others, as_recorded=True)
    source = Source(
        _views(stored, arrays, axes, has_own_angles, listed_views),
        "counts" if data.kind == "counts" else "line-integrals",
        data.scale or 1.0,
        data.photons,
        data.electronic_noise or 0.0,
    )
    if image_key is not None:
        source = _keyed(source, image_key, axes)
    source = _with_fields(source, arrays, axes)
    if source.kind == "counts":
        source = _unsigned(source)
    views = source.values.shape[VIEW]
    if data.monitor:
        source = replace(source, monitor=monitor_of(folder, data.monitor, views, layout))
    if layout is not None and layout.shifts is not None and axes[0] == "view":
        source = shifted(source, layout.shifts)
    return source
