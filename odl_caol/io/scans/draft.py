"""A first scan file for a file or folder, with what cannot be known marked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from odl_caol.ct.data.findings import listed
from odl_caol.ct.preprocess.mistakes import LARGEST_LINE_INTEGRAL
from odl_caol.io.readers import layouts
from odl_caol.io.readers.arrays import large_arrays, open_array, open_arrays
from odl_caol.io.readers.formats import file_format, format_by_name
from odl_caol.io.readers.numbering import role_by_name
from odl_caol.io.readers.series import FileSeries, groups_in, is_series
from odl_caol.io.scanners import esrf, nikon, rtk, skyscan, waygate
from odl_caol.io.scans import draft_geometry, sets
from odl_caol.io.scans.appearance import FEWEST, are_counts, view_and_cell
from odl_caol.io.scans.draft_file import Draft
from odl_caol.io.scans.frames import Frames
from odl_caol.io.scans.lengths import stated_lengths
from odl_caol.io.scans.signed import signing_of
from odl_caol.storage.arrays import StoredArray

SCANNERS = (nikon, skyscan, waygate, rtk)
OTHER_SETS = "there are other sets too"


@dataclass(frozen=True)
class _Found:
    """The data as the ``path`` of ``data.file`` gives it, and a file's other ``arrays``."""

    path: Path
    array: StoredArray
    arrays: Mapping[str, StoredArray] = field(default_factory=dict)
    layout: layouts.Layout | None = None
    series: FileSeries | None = None  # if there is a file a picture


def _holds(name: str, array: StoredArray) -> str:
    return f"{name}: {' x '.join(map(str, array.shape)) or 'one'} {array.dtype.name}"


def _put_fields(draft: Draft, role: str, patterns: list[Path], names: Mapping[Path, str]) -> None:
    """Name the flat or dark fields, of which there are sets with these ``patterns``."""
    late = [one for one in patterns if role == "flat" and sets.is_late(names[one])]
    early = [one for one in patterns if one not in late]
    chosen = {role: early, "flat_after": late} if early else {role: late}
    for key, found in chosen.items():
        if found:
            draft.put("data", key, found[0], OTHER_SETS if found[1:] else None)


def _from_folder(draft: Draft, path: Path) -> _Found:
    """Name a folder's projections, and the flat and dark fields in it or in folders within."""
    folders = [path, *sorted(filter(Path.is_dir, path.iterdir()))] if path.is_dir() else []
    groups = {pattern: files for folder in folders for pattern, files in groups_in(folder).items()}
    names = {pattern: str(pattern.relative_to(path)) for pattern in groups}
    roles = {pattern: role_by_name(name) for pattern, name in names.items()}
    views = [pattern for pattern in groups if roles[pattern] is None]
    chosen = max(views, key=lambda pattern: len(groups[pattern]), default=path)
    if len(groups.get(chosen, ())) == 1 and len(groups) == 1:
        return _from_file(draft, chosen)
    spare = listed(names[pattern] for pattern in views if pattern != chosen)
    draft.put("data", "file", chosen, spare and f"{OTHER_SETS}, which are left out: {spare}")
    for role in ("flat", "dark"):
        _put_fields(draft, role, [one for one in groups if roles[one] == role], names)
    for pattern, files in groups.items():
        fate = ", left out" if pattern in views and pattern != chosen else ""
        draft.contents.append(f"{pattern}: {len(files)} file(s){fate}")
    others = [file for pattern in groups if roles[pattern] for file in groups[pattern]]
    array = open_array(chosen, without=others, as_recorded=True)
    if isinstance(array, FileSeries):
        array = sets.as_one_stack(sets.without_alignment(array, None))
    draft.contents.append(_holds("the projections", array))
    if not isinstance(array, FileSeries):
        return _Found(chosen, array)
    first = array.files[0]
    if file_format(first) == "Zeiss" and "flat" not in draft.tables["data"]:
        if "reference" in open_arrays(first):
            draft.put("data", "flat", {"file": first, "key": "reference"})
    return _Found(chosen, array, series=array)


def _describe(draft: Draft, layout: layouts.Layout) -> None:
    """Say what a ``layout`` does to the views without a key in the scan file."""
    if layout.image_key is not None and (count := np.sum(layout.image_key == layouts.INVALID)):
        draft.contents.append(f"{count} alignment or invalid frame(s) are left out")
    if layout.monitor:
        draft.contents.append(f"{layout.monitor}: the beam's monitor, applied if it changes")
    if layout.shifts is not None and (most := np.rint(abs(layout.shifts).max())):
        draft.contents.append(f"the views are moved by the file's shifts, up to {most:g} pixel(s)")


def _from_file(draft: Draft, path: Path) -> _Found:
    arrays = open_arrays(path)
    layout = layouts.find_layout(file_format(path), arrays, None)
    large = sorted(large_arrays(arrays), key=lambda key: (key != "", -arrays[key].size))
    if not large:
        raise ValueError(
            f"{path}: holds no sinogram or projections, only {listed(arrays) or 'nothing'}"
        )
    key = layout.data if layout else large[0]
    draft.contents.append(
        f"{path}: {file_format(path)}" + (f", in the layout {layout.name}" if layout else "")
    )
    draft.contents += [_holds(name or "its array", arrays[name]) for name in large[:12]]
    draft.put("data", "file", path)
    if key:
        draft.put(
            "data", "key", key, "this is the largest array" if large[1:] and not layout else None
        )
    if layout:
        _describe(draft, layout)
    return _Found(path, arrays[key].checked().as_recorded(), arrays, layout)


def _put_axes(draft: Draft, found: _Found, array: StoredArray) -> list[str]:
    """Put and return the axes of the ``array``, which is that ``found`` without spare axes."""
    stated = layouts.stated_axes(array)
    axes = stated or (["view", "slice", "detector"] if array.ndim == 3 else ["view", "detector"])
    if stated or found.layout:
        draft.put("data", "axes", axes)
        return axes
    counts = {found.arrays[key].size for key in draft_geometry.angle_keys(found.arrays)}
    fitting = [axis for axis, length in enumerate(array.shape) if length in counts]
    view = fitting[0] if len(fitting) == 1 else None
    doubt = f"the order of {list(array.shape)}"
    # A few files are a few views far more often than a few sinograms.
    if found.series and len(array) < FEWEST:
        view = 0
    if places := view_and_cell(array, view):
        axes = ["slice"] * array.ndim
        axes[places[0]] = "view"
        axes[places[1]] = "detector"
        doubt += "; the views do not seem to lie along the first axis"
    elif array.ndim == 3 and Frames(array, axes).axis_is_across():
        axes = ["view", "detector", "slice"]
        doubt += "; the axis seems to lie across the pictures"
    is_known = array.ndim == 2 and view == axes.index("view")  # by the number of angles
    draft.put("data", "axes", axes, None if is_known else doubt)
    return axes


def _put_kind(draft: Draft, layout: layouts.Layout | None, frames: Frames) -> None:
    if "flat" in draft.tables["data"] or (layout and layout.has_flat):
        draft.put("data", "kind", "counts")
        return
    is_known = layout is not None and layout.holds_counts
    rows = frames.middle_rows()
    if is_known or are_counts(rows):
        draft.put("data", "kind", "counts", None if is_known else 'or "line-integrals"')
        draft.put("data", "photons", "auto", "better give flat and dark, if there are any")
        return
    draft.put("data", "kind", "line-integrals", 'or "counts"')
    draft.tables["data"].pop("dark", None)
    if (top := float(rows.max())) > LARGEST_LINE_INTEGRAL:
        doubt = "a placeholder for the factor that makes the values dimensionless"
        draft.put("data", "scale", float(f"{1 / top:.1g}"), doubt)


def _put_angles(draft: Draft, found: _Found, folder: Path, frames: Frames) -> None:
    """Put the angles of the data ``found``, which a ``folder`` may hold in a file of their own."""
    layout = found.layout
    if layout and layout.angles:
        return
    if layout and layout.name == "Data Exchange":
        steps = {"start": 0.0, "stop": 180.0, "endpoint": True}
        draft.put("geometry", "angles_deg", steps, "the file has none; these are Data Exchange's")
        return
    if format_by_name(found.path) == "EDF" and (info := esrf.description_in(folder)):
        draft.contents.append(f"{info}: the description of {esrf.NAME}")
        for entry in esrf.entries_of(info, found.path):
            draft.put(*entry)
        return
    series = found.series if len(found.array) == frames.views else None
    angles = draft_geometry.from_arrays(draft, found.path, found.arrays, frames.views)
    if angles is None and series:
        angles = draft_geometry.from_headers(draft, found.path, series)
    if angles is None:
        angles = draft_geometry.from_text(draft, folder, frames.views)
    if angles is None and series:
        angles = draft_geometry.from_names(draft, series)
    if angles is None:
        draft_geometry.guess_turn(draft, frames)
    elif format_by_name(found.path) == "Zeiss":
        draft.put("geometry", "detector_reversed", True)  # as for a .txrm file
    else:
        draft_geometry.check_fan(draft, frames, angles)


def _by_scanner(path: Path) -> Draft | None:
    """Return the draft from a scanner's own description, which is at ``path`` or in that folder."""
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    for scanner in SCANNERS:
        if found := [one for one in files if scanner.describes_a_scan(one) and one.is_file()]:
            if found[1:]:
                raise ValueError(f"{path}: name one of {listed(one.name for one in found)}")
            draft = Draft([f"{found[0]}: the description of {scanner.NAME}"])
            for entry in scanner.entries_of(found[0]):
                draft.put(*entry)
            return draft
    if path.is_dir() and (found := [one for one in files if one.suffix.lower() == ".txrm"]):
        if found[1:]:
            raise ValueError(f"{path}: name one of {listed(one.name for one in found)}")
        return draft_for(found[0])
    return None


def draft_for(path: Path) -> Draft:
    """Return a scan file for a file, a folder or a name with wildcards."""
    if draft := _by_scanner(path):
        return draft
    draft = Draft()
    found = _from_folder(draft, path) if is_series(path) else _from_file(draft, path)
    array = found.array if found.array.ndim <= 3 else found.array.squeezed()
    if array.ndim not in (2, 3):
        raise ValueError(f"{path}: has the shape {array.shape}, which is no sinogram or stack")
    if signing := signing_of([array if array.ndim == 3 else array.with_axes([None, 0, 1])]):
        array = signing.undone(array)
    axes = _put_axes(draft, found, array)
    _put_kind(draft, found.layout, Frames(array, axes))
    frames = Frames(array, axes, draft.tables["data"]["kind"] == "counts")
    draft_geometry.put_lengths(draft, stated_lengths(found.arrays, array), found.layout, frames)
    _put_angles(draft, found, path if path.is_dir() and is_series(path) else path.parent, frames)
    return draft
