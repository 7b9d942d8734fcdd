"""A first scan file for a file or folder, with what cannot be known marked."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from odl_caol.ct.data.findings import listed
from odl_caol.ct.preprocess.mistakes import LARGEST_LINE_INTEGRAL
from odl_caol.io.readers import layouts
from odl_caol.io.readers.arrays import large_arrays, open_array, open_arrays
from odl_caol.io.readers.formats import file_format, format_by_name
from odl_caol.io.readers.numbering import role_by_name
from odl_caol.io.readers.series import groups_in, is_series
from odl_caol.io.readers.table import read_angles
from odl_caol.io.scanners import nikon, rtk, skyscan, waygate
from odl_caol.io.scans.frames import Frames
from odl_caol.io.scans.schema import GUESS
from odl_caol.storage.arrays import StoredArray

SCANNERS = (nikon, skyscan, waygate, rtk)
USUAL_SPANS = range(180, 1441, 10)  # degrees


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(one)}" for key, one in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return tomli_w.dumps({"v": value})[4:].strip()


def _with_names(value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        return {key: _with_names(one, folder) for key, one in value.items()}
    if isinstance(value, Path):
        return Path(os.path.relpath(value.parent.resolve() / value.name, folder)).as_posix()
    return value


def _holds(name: str, array: StoredArray) -> str:
    return f"{name}: {' x '.join(map(str, array.shape)) or 'one'} {array.dtype.name}"


@dataclass
class Draft:
    """The tables of a scan file and what the data's files hold."""

    contents: list[str] = field(default_factory=list)
    tables: dict[str, dict[str, object]] = field(
        default_factory=lambda: {"data": {}, "geometry": {}}
    )
    guesses: dict[str, str] = field(default_factory=dict)

    def put(self, table: str, key: str, value: object, doubt: str | None = None) -> None:
        """Set a key; with a ``doubt``, it is a guess."""
        self.tables.setdefault(table, {})[key] = value
        if doubt:
            self.guesses[key] = doubt

    def relative_to(self, folder: Path) -> dict[str, Any]:
        """Return the tables for a scan file in that folder."""
        return _with_names(self.tables, folder.resolve())

    def text(self, folder: Path) -> str:
        """Return the scan file for that folder."""
        lines = []
        for table, entries in self.relative_to(folder).items():
            lines += ["", f"[{table}]"]
            for key, value in entries.items():
                doubt = re.sub(
                    r"[\0-\x1f\x7f]", " ", self.guesses.get(key, "")
                )  # it may quote a file
                note = f"  {GUESS}: {doubt}" if doubt else ""
                lines.append(f"{key} = {_toml(value)}{note}")
        return "\n".join(lines[1:]) + "\n"


def _from_folder(draft: Draft, path: Path) -> StoredArray:
    """Name a folder's projections, and the flat and dark fields in it or in folders within."""
    folders = [path, *sorted(filter(Path.is_dir, path.iterdir()))] if path.is_dir() else []
    groups = {pattern: files for folder in folders for pattern, files in groups_in(folder).items()}
    roles = {pattern: role_by_name(str(pattern.relative_to(path))) for pattern in groups}
    views = [pattern for pattern in groups if roles[pattern] is None]
    chosen = max(views, key=lambda pattern: len(groups[pattern]), default=path)
    draft.put(
        "data",
        "file",
        chosen,
        "there are other sets too" if len(views) > 1 else None,
    )
    others = list[Path]()
    for role in ("flat", "dark"):
        patterns = [pattern for pattern in groups if roles[pattern] == role]
        others += [file for pattern in patterns for file in groups[pattern]]
        if patterns:
            draft.put(
                "data",
                role,
                patterns[0],
                "there are other sets too" if patterns[1:] else None,
            )
    draft.contents += [f"{pattern}: {len(files)} file(s)" for pattern, files in groups.items()]
    array = open_array(chosen, without=others)
    draft.contents.append(_holds("the projections", array))
    return array


def _from_file(draft: Draft, path: Path) -> tuple[StoredArray, layouts.Layout | None]:
    arrays = open_arrays(path)
    layout = layouts.find_layout(file_format(path), arrays, None)
    large = sorted(large_arrays(arrays), key=lambda key: -arrays[key].size)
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
    array = arrays[key].checked()
    views = array.shape[(layouts.stated_axes(array) or ["view"]).index("view")]
    for name, angles in arrays.items() if layout is None else []:
        if angles.size == views == max(angles.shape, default=0) and (
            "angle" in name.lower() or "theta" in name.lower()
        ):
            unit = "rad" if np.ptp(np.asarray(angles)) < 7 else "deg"
            draft.put("geometry", f"angles_{unit}", {"file": path, "key": name})
            break
    return array, layout


def _guess_kind(draft: Draft, array: StoredArray, axes: list[str]) -> None:
    """Tell counts from line integrals by a few views of the middle row."""
    for axis, name in enumerate(axes):
        length = array.shape[axis]
        if name == "view":
            array = array.take(axis, slice(0, length, length // 8 + 1))
        elif name == "slice":
            array = array.take(axis, length // 2)
    values = np.nan_to_num(np.asarray(array), posinf=0, neginf=0)
    profile = (
        np.moveaxis(values, axes.index("detector"), 0)
        .reshape(values.shape[axes.index("detector")], -1)
        .mean(axis=1)
    )
    rim = max(1, len(profile) // 20)
    air = float(max(np.median(profile[:rim]), np.median(profile[-rim:])))
    if air > 0 and air >= np.median(profile):
        draft.put("data", "kind", "counts", 'or "line-integrals"')
        draft.put("data", "photons", "auto", "better give flat and dark, if there are any")
    else:
        draft.put("data", "kind", "line-integrals", 'or "counts"')
        if (top := float(values.max())) > LARGEST_LINE_INTEGRAL:
            draft.put("data", "scale", float(f"{1 / top:.1g}"), "makes the values dimensionless")


def _guess_turn(draft: Draft, views: int, frames: Frames) -> None:
    """Put the angles that the data's own mirrored views show, and a cone if they show a fan."""
    if (turn := frames.turn()) is None:
        doubt = "360 for a whole turn; add endpoint = true if the last view is at stop"
        return draft.put("geometry", "angles_deg", {"start": 0.0, "stop": 180.0}, doubt)
    span, steps = 180 * views / turn.half, dict[str, object](start=0.0)
    way, is_closed = -1 if turn.fan < 0 else 1, frames.ends_meet(mirrored=span < 270)
    span *= 1 - (is_closed and turn.half < views) / views
    usual = min(USUAL_SPANS, key=lambda one: abs(one - span))
    steps["stop"] = way * float(
        usual if abs(usual / span - 1) < max(0.01, 1 / views) else round(span, 1)
    )
    steps |= {"endpoint": True} if is_closed else {}
    draft.put("geometry", "angles_deg", steps, "found from the views that mirror each other")
    if turn.fan:
        pitch = float(str(draft.tables["geometry"]["detector_pitch"]))
        distance = float(f"{pitch * frames.cells / abs(turn.fan):.2g}")
        draft.put("geometry", "detector", "cone" if frames.rows > 1 else "flat", "the rays fan out")
        draft.put("geometry", "source_to_center", distance / 2, "in mm")
        draft.put("geometry", "source_to_detector", distance, "in mm; this is a rough guess")
        if frames.rows > 1:
            draft.put("geometry", "row_pitch", pitch, "a row's height in mm")
    return None


def _guess_angles(draft: Draft, folder: Path, views: int, frames: Frames) -> None:
    for path in sorted(folder.iterdir()):
        if path.is_file() and format_by_name(path) == "text" and path.stat().st_size < 200 * views:
            try:
                angles = read_angles(path, None)
            except ValueError:
                continue
            if len(angles) == views:
                unit = "rad" if np.ptp(angles) < 7 else "deg"
                doubt = "this file has a number for each view"
                return draft.put("geometry", f"angles_{unit}", {"file": path}, doubt)
    return _guess_turn(draft, views, frames)


def draft_for(path: Path) -> Draft:
    """Return a scan file for a file, a folder or a name with wildcards."""
    draft = Draft()
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    for scanner in SCANNERS:
        if found := [one for one in files if scanner.describes_a_scan(one) and one.is_file()]:
            if found[1:]:
                raise ValueError(f"{path}: name one of {listed(one.name for one in found)}")
            draft.contents.append(f"{found[0]}: the description of {scanner.NAME}")
            for entry in scanner.entries_of(found[0]):
                draft.put(*entry)
            return draft
    array, layout = (
        (_from_folder(draft, path), None) if is_series(path) else _from_file(draft, path)
    )
    stated = layouts.stated_axes(array)
    array = array if array.ndim <= 3 else array.squeezed()
    if array.ndim not in (2, 3):
        raise ValueError(f"{path}: has the shape {array.shape}, which is no sinogram or stack")
    axes = stated or (["view", "slice", "detector"] if array.ndim == 3 else ["view", "detector"])
    order = f"the order of {list(array.shape)}"
    if array.ndim == 3 and not (stated or layout) and Frames(array, axes).axis_is_across():
        axes, order = ["view", "detector", "slice"], f"{order}; the axis lies across the pictures"
    draft.put("data", "axes", axes, None if stated or layout else order)
    if "flat" in draft.tables["data"] or (layout and layout.has_flat):
        draft.put("data", "kind", "counts")
    else:
        _guess_kind(draft, array, axes)
        if draft.tables["data"]["kind"] != "counts":
            draft.tables["data"].pop("dark", None)
    doubt = 'or "flat", "arc" or "cone", with source_to_center and source_to_detector in mm'
    draft.put("geometry", "detector", "parallel", doubt)
    if layout and (pitch := layout.pitch_for("parallel")):
        doubt = "this is the detector's own; divide it by the magnification of any optics"
        draft.put("geometry", "detector_pitch", pitch, None if layout.sample_pitch else doubt)
    else:
        draft.put(
            "geometry",
            "detector_pitch",
            array.attrs.get("pixel_size") or 1.0,
            "a cell's width in mm",
        )
    draft.put("geometry", "detector_offset", "auto")
    if layout and not layout.angles and layout.image_key is None:
        steps = {"start": 0.0, "stop": 180.0, "endpoint": True}
        draft.put("geometry", "angles_deg", steps, "the file has none; these are Data Exchange's")
    elif not (layout and layout.angles) and not {"angles_deg", "angles_rad"} & set(
        draft.tables["geometry"]
    ):
        _guess_angles(
            draft,
            path if is_series(path) and path.is_dir() else path.parent,
            array.shape[axes.index("view")],
            Frames(array, axes, draft.tables["data"]["kind"] == "counts"),
        )
    return draft
