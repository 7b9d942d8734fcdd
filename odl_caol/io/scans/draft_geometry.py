"""The table ``[geometry]`` of a draft: what the files state, and else what the views suggest."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.io.readers.arrays import open_arrays
from odl_caol.io.readers.formats import format_by_name
from odl_caol.io.readers.layouts import Layout
from odl_caol.io.readers.series import FileSeries
from odl_caol.io.readers.table import read_angles
from odl_caol.io.readers.units import angle_unit
from odl_caol.io.scans.draft_file import Draft
from odl_caol.io.scans.frames import Frames
from odl_caol.io.scans.lengths import Length
from odl_caol.storage.arrays import StoredArray

USUAL_SPANS = range(180, 1441, 10)  # degrees
NARROWEST_FAN = 0.04  # radians; a drifting stage gives parallel rays as much
LARGEST_RADIANS = 7
JITTER = 1e-3  # of a step, in the last digit of an encoder
_ANGLE_KEY = re.compile(r"angle|theta|^motors\.(.*rot|.*omega)$", re.IGNORECASE)
_MIRROR = "a guess from the views that mirror each other"


def _rounded(value: float) -> float:
    return float(f"{value:.9g}")


def put_lengths(
    draft: Draft, lengths: Mapping[str, Length], layout: Layout | None, frames: Frames
) -> None:
    """Put the detector, with the ``lengths`` that its file states or that its ``layout`` gives."""
    near = lengths.get("source_to_center")
    far = lengths.get("source_to_detector")
    pitch = lengths.get("detector_pitch")
    if layout and layout.pitch:
        pitch = Length(layout.pitch, layout.name, has_unit=True)
    is_certain = layout is not None and layout.name == "Zeiss"
    # At a synchrotron, the source is too far away to matter.
    if near and far and (not pitch or pitch.value * frames.cells > far.value * 1e-3):
        is_cone = frames.rows > 1
        doubt = None if is_cone or is_certain else 'or "arc", if the detector is curved'
        draft.put("geometry", "detector", "cone" if is_cone else "flat", doubt)
        draft.put("geometry", "source_to_center", _rounded(near.value))
        draft.put("geometry", "source_to_detector", _rounded(far.value))
    else:
        doubt = 'or "flat", "arc" or "cone", with source_to_center and source_to_detector in mm'
        draft.put("geometry", "detector", "parallel", None if is_certain else doubt)
    is_parallel = draft.tables["geometry"]["detector"] == "parallel"
    if is_parallel and layout and layout.sample_pitch:
        draft.put("geometry", "detector_pitch", layout.sample_pitch)
    elif pitch is None:
        draft.put("geometry", "detector_pitch", 1.0, "a placeholder for a cell's width in mm")
    else:
        doubt = None if pitch.has_unit else f"from {pitch.name}; the lengths are taken as mm"
        if is_parallel:
            doubt = f"from {pitch.name}, in mm; divide it by the magnification of any optics"
        draft.put("geometry", "detector_pitch", _rounded(pitch.value), doubt)
    if draft.tables["geometry"]["detector"] == "cone":
        if height := lengths.get("row_pitch"):
            draft.put("geometry", "row_pitch", _rounded(height.value))
        else:
            _put_square_cells(draft, is_certain)
    draft.put("geometry", "detector_offset", "auto")


def _put_square_cells(draft: Draft, is_certain: bool = False) -> None:
    doubt = None if is_certain else "a row's height in mm, taken to be a cell's width"
    draft.put("geometry", "row_pitch", draft.tables["geometry"]["detector_pitch"], doubt)


def angle_keys(arrays: Mapping[str, StoredArray]) -> list[str]:
    """Return the keys of those ``arrays`` that are lists, and are named as angles are."""
    return [
        name
        for name, array in arrays.items()
        if _ANGLE_KEY.search(name) and array.size == max(array.shape, default=0)
    ]


def _put_stored(draft: Draft, file: Path, key: str, angles: NDArray, unit: object) -> None:
    doubt = None
    if (known := angle_unit(unit)) is None:
        known = "rad" if np.ptp(angles) < LARGEST_RADIANS else "deg"
        doubt = "they have no unit, and are small enough to be radians" if known == "rad" else None
    draft.put("geometry", f"angles_{known}", {"file": file, "key": key}, doubt)


def _put_list(draft: Draft, angles: NDArray, unit: str, doubt: str) -> None:
    step = float(f"{np.median(np.diff(angles)):.7g}")
    even = angles[0] + step * np.arange(len(angles))
    value: object = angles.tolist()
    if abs(angles - even).max() < JITTER * abs(step):
        value = {"start": _rounded(angles[0]), "step": step}
    draft.put("geometry", f"angles_{unit}", value, doubt)


def from_arrays(
    draft: Draft, path: Path, arrays: Mapping[str, StoredArray], views: int
) -> NDArray | None:
    """Put and return the angles among the ``arrays`` at ``path``, if they are for its ``views``."""
    for key in angle_keys(arrays):
        if arrays[key].size == views:
            angles = np.ravel(arrays[key])
            _put_stored(draft, path, key, angles, arrays[key].attrs.get("units"))
            return angles
    return None


def from_headers(draft: Draft, pattern: Path, series: FileSeries) -> NDArray | None:
    """Put and return the angles that each file of a ``series`` has, in its header or its name."""
    if format_by_name(series.files[0]) in ("EDF", "Zeiss"):
        first = open_arrays(series.files[0])
        last = open_arrays(series.files[len(series) // 2])
        for key in angle_keys(first):
            if key in last and first[key].size == 1 and first[key][0] != last[key][0]:
                angles = np.array([open_arrays(file)[key][0] for file in series.files])
                _put_stored(draft, pattern, key, angles, first[key].attrs.get("units"))
                return angles
    return None


def from_names(draft: Draft, series: FileSeries) -> NDArray | None:
    """Put and return the angles that the names of a ``series`` have beside their counter."""
    numbering = series.numbering
    if numbering.numbers is None or numbering.counter is None:
        return None
    for column in numbering.numbers.T:
        is_other = not np.array_equal(column, numbering.counter)
        if is_other and np.ptp(column) >= 90 and abs(column).max() <= max(USUAL_SPANS):
            if 2 * len(set(column)) > len(column):
                _put_list(
                    draft, column, "deg", "the numbers beside the counter in the files' names"
                )
                return column
    return None


def _without_rests(angles: NDArray) -> NDArray:
    """Return ``angles`` without the repeats at both ends, where flat and dark fields were taken."""
    steps = abs(np.diff(angles))
    moves = np.flatnonzero(steps > JITTER * np.median(steps))
    return angles[moves[0] : moves[-1] + 2] if len(moves) else angles


def from_text(draft: Draft, folder: Path, views: int) -> NDArray | None:
    """Put and return the angles of a text file in the ``folder`` that fits so many ``views``."""
    paths = [
        path
        for path in folder.iterdir()
        if path.is_file() and format_by_name(path) == "text" and path.stat().st_size < 200 * views
    ]
    for path in sorted(paths, key=lambda path: (not _ANGLE_KEY.search(path.name), path)):
        try:
            angles = read_angles(path, None)
        except ValueError:
            continue
        # Any other log, as of the beam, would pass for radians.
        if not np.isfinite(angles).all() or np.ptp(angles) < 1:
            continue
        unit = "rad" if np.ptp(angles) < LARGEST_RADIANS else "deg"
        if len(angles) == views:
            doubt = "this file has a number for each view"
            draft.put("geometry", f"angles_{unit}", {"file": path}, doubt)
            return angles
        if len(angles := _without_rests(angles)) == views:
            _put_list(draft, angles, unit, f"from {path.name}, without the repeats at its ends")
            return angles
    return None


def _put_fan(draft: Draft, frames: Frames, fan: float) -> None:
    pitch = float(str(draft.tables["geometry"]["detector_pitch"]))
    distance = float(f"{pitch * frames.cells / abs(fan):.2g}")
    kind = "cone" if frames.rows > 1 else "flat"
    draft.put("geometry", "detector", kind, "the rays seem to fan out")
    draft.put("geometry", "source_to_center", distance / 2, "a placeholder for the mm to the axis")
    draft.put("geometry", "source_to_detector", distance, "a rough guess for this pitch, in mm")
    if frames.rows > 1:
        _put_square_cells(draft)


def _has_distances(draft: Draft) -> bool:
    return "source_to_center" in draft.tables["geometry"]


def check_fan(draft: Draft, frames: Frames, angles: NDArray) -> None:
    """Put the fan that the ``frames`` show at even ``angles``, and the order of its cells."""
    steps = np.diff(angles)
    if not len(steps) or not np.allclose(steps, steps.mean(), rtol=0.1, atol=0):
        return
    turn = frames.turn()
    if turn is None or abs(turn.fan) < NARROWEST_FAN:
        return
    if not _has_distances(draft):
        _put_fan(draft, frames, turn.fan)
    if turn.fan * steps.mean() < 0:
        draft.put("geometry", "detector_reversed", True, _MIRROR)


def guess_turn(draft: Draft, frames: Frames) -> None:
    """Put the angles that the mirrored ``frames`` suggest, and any fan."""
    if (turn := frames.turn()) is None:
        doubt = "a placeholder: 360 for a whole turn; endpoint = true if the last view is at stop"
        draft.put("geometry", "angles_deg", {"start": 0.0, "stop": 180.0}, doubt)
        return
    fan = turn.fan if abs(turn.fan) >= NARROWEST_FAN else 0.0
    views = frames.views
    span = 180 * views / turn.half
    is_closed = frames.ends_meet(mirrored=span < 270)
    if is_closed and turn.half < views:
        span *= 1 - 1 / views
    usual = min(USUAL_SPANS, key=lambda one: abs(one - span))
    stop = float(usual if abs(usual / span - 1) < max(0.01, 1 / views) else round(span, 1))
    steps: dict[str, object] = {"start": 0.0, "stop": -stop if fan < 0 else stop}
    if is_closed:
        steps["endpoint"] = True
    draft.put("geometry", "angles_deg", steps, _MIRROR)
    if fan and not _has_distances(draft):
        _put_fan(draft, frames, fan)
