"""The scanner that a scan file's table ``[geometry]`` describes."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.calibration.path_centre import path_offset
from odl_caol.ct.data.findings import listed
from odl_caol.ct.data.source import SLICE, VIEW, Source
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.protocol import Geometry
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.ct.preprocess import counts
from odl_caol.io.scanners import rtk
from odl_caol.io.scans import schema
from odl_caol.io.scans.paths import locate, open_entry
from odl_caol.io.scans.schema import ScanFile
from odl_caol.storage.files import named


def _check_panel(description: ScanFile) -> None:
    if "slice" not in (description.data.axes or []):
        row = "arc" if description.geometry.detector == "cylinder" else "flat"
        raise ValueError(
            f'a cone beam needs "row" in data.axes. A single row is detector = "{row}".'
        )
    if description.geometry.row_pitch is None and description.geometry.vectors is None:
        raise ValueError("a cone beam needs geometry.row_pitch, the mm between the detector's rows")


def circle_of(description: ScanFile, angles: NDArray, rows: int, cells: int) -> ScanGeometry:
    """Return the scanner on an upright circle."""
    scanner = description.geometry
    shared: dict[str, Any] = {
        "angles": angles,
        "cells": cells,
        "detector_pitch": scanner.detector_pitch,
        "source_to_center": scanner.source_to_center or math.inf,
        "source_to_detector": scanner.source_to_detector or math.inf,
        "detector_offset": scanner.detector_offset,
        "detector_reversed": scanner.detector_reversed,
    }
    if scanner.detector not in ("cone", "cylinder"):
        if scanner.row_offset:
            raise ValueError('geometry.row_offset needs detector = "cone" or "cylinder"')
        return ScanGeometry(scanner.detector, **shared)
    _check_panel(description)
    shared |= {"row_offset": scanner.row_offset, "row_pitch": scanner.row_pitch}
    return ConeGeometry(scanner.detector, rows=rows, **shared)


def _reader(source: Source) -> Callable[[NDArray, NDArray], NDArray]:
    def read(rows: NDArray, views: NDArray) -> NDArray:
        sinogram = counts.read(source.take(SLICE, rows).take(VIEW, views).loaded()).sinogram
        return np.nan_to_num(sinogram, posinf=0, neginf=0)

    return read


def path_of(scanner: schema.Geometry, circle: Geometry, source: Source) -> VectorGeometry:
    """Return the helix or the leaning circle that a circle becomes."""
    keys = {key: getattr(scanner, key) or 0.0 for key in schema.PATH_KEYS}
    if "auto" in (scanner.roll_deg, scanner.row_offset) or scanner.axis_tilt:
        raise ValueError(
            "with table_feed or lean_deg, roll_deg and row_offset must be numbers, and there is no "
            "axis_tilt"
        )

    def path(offset: float) -> VectorGeometry:
        panel = {"rows": len(source.values), "row_pitch": scanner.row_pitch}
        return VectorGeometry.from_circle(circle.with_offset(offset), **keys, **panel)  # type: ignore[arg-type]

    if not circle.centre_is_unknown:
        return path(circle.detector_offset)
    if not scanner.table_feed and (scanner.roll_deg or scanner.axis_offset):
        raise ValueError(
            "with lean_deg and a roll_deg or axis_offset, give detector_offset as a number"
        )
    return path(path_offset(path, bool(scanner.table_feed), _reader(source)))


def _rtk_panel(scanner: schema.Geometry, source: Source) -> tuple[NDArray, NDArray]:
    """Return the panel's centre and steps in RTK's (u, v), which its projections' file gives."""
    rows, _, cells = source.values.shape
    if scanner.detector_pitch and scanner.row_pitch:
        return np.zeros(2), np.diag([scanner.detector_pitch, scanner.row_pitch])
    if (plane := source.values.attrs.get("plane")) is None:
        raise ValueError("RTK's geometry needs a MetaImage file, or detector_pitch and row_pitch")
    return np.array([1, (cells - 1) / 2, (rows - 1) / 2]) @ plane, np.asarray(plane)[1:]


def vectors_of(folder: Path, description: ScanFile, source: Source) -> VectorGeometry:
    """Return the scanner of ``geometry.vectors``."""
    scanner, (rows, views, cells) = description.geometry, source.values.shape
    assert scanner.vectors is not None
    file, detector = locate(folder, scanner.vectors.file), scanner.detector
    is_rtk, given = rtk.describes_a_scan(file), scanner.model_dump(exclude_defaults=True).keys()
    if others := given - {"detector", "vectors", *("detector_pitch", "row_pitch") * is_rtk}:
        raise ValueError(f"geometry.vectors replaces {listed(sorted(others))}: leave that out")
    _check_panel(description)
    if not is_rtk:
        table = np.asarray(open_entry(folder, "geometry.vectors", scanner.vectors))
    with named("geometry.vectors"):
        if is_rtk:
            table, stated = rtk.vectors_of(file, *_rtk_panel(scanner, source))
            if stated != detector:
                raise ValueError(f'{file.name} has the detector "{stated}", not "{detector}"')
        geometry = VectorGeometry(table, cells=cells, rows=rows, detector=detector)
    if geometry.views != views:
        raise ValueError(
            f"geometry.vectors has {geometry.views} views, but the data has {views}. Is "
            f"data.axes = {description.data.axes} in the right order?"
        )
    return geometry
