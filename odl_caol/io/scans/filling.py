"""The keys that a scan file may leave out, because its data's file gives them."""

import warnings
from pathlib import Path

import numpy as np

from odl_caol.ct.data.findings import ScanWarning
from odl_caol.ct.geometry.protocol import TURN
from odl_caol.io.readers import layouts
from odl_caol.io.readers.arrays import choose_key, open_arrays
from odl_caol.io.readers.formats import file_format
from odl_caol.io.readers.units import angle_unit
from odl_caol.io.scans.monitor import is_worth_using
from odl_caol.io.scans.paths import locate
from odl_caol.io.scans.schema import ArrayFile, Data, Geometry, ScanFile
from odl_caol.storage.arrays import StoredArray
from odl_caol.storage.files import named

Arrays = dict[str, StoredArray]


def _assume(message: str) -> None:
    warnings.warn(message, ScanWarning, stacklevel=2)


def _fill_data(path: Path, data: Data, layout: layouts.Layout, arrays: Arrays) -> None:
    array = arrays[layout.data]
    data.key = layout.data
    usual = ["view", "slice", "detector"] if array.ndim == 3 else ["view", "detector"]
    data.axes = data.axes or layouts.stated_axes(array) or usual  # type: ignore[assignment]
    data.kind = data.kind or ("counts" if layout.has_flat or layout.holds_counts else None)
    if data.kind != "counts":
        return
    if layout.dark:
        data.dark = data.dark or ArrayFile(file=data.file, key=layout.dark)
    own_flat = ArrayFile(file=data.file, key=layout.flat)
    if layout.flat and not data.photons:
        data.flat = data.flat or own_flat
    # A monitor that is relative to the file's flat field says nothing of another.
    fits = layout.image_key is not None or data.flat == own_flat or data.photons == "auto"
    if layout.monitor and data.monitor is None and fits:
        if is_worth_using(path, layout, np.asarray(arrays[layout.monitor].checked())):
            data.monitor = ArrayFile(file=data.file, key=layout.monitor)


def _fill_lengths(geometry: Geometry, layout: layouts.Layout) -> None:
    geometry.detector_pitch = geometry.detector_pitch or layout.pitch_for(geometry.detector)
    if layout.distances and geometry.detector != "parallel":
        geometry.source_to_center = geometry.source_to_center or layout.distances[0]
        geometry.source_to_detector = geometry.source_to_detector or layout.distances[1]
        if geometry.detector == "cone":
            geometry.row_pitch = geometry.row_pitch or layout.pitch


def _fill_angles(path: Path, description: ScanFile, layout: layouts.Layout, arrays: Arrays) -> None:
    geometry = description.geometry
    if layout.angles:
        stored = arrays[layout.angles].checked()
        unit = angle_unit(stored.attrs.get("units", stored.attrs.get("unit")))
        if unit is None and 0 < np.ptp(np.asarray(stored)) < 1.05 * TURN:
            unit = "rad"
            _assume(f"{path.name}: its angles have no unit, and are small enough to be radians")
        entry = {"file": description.data.file, "key": layout.angles}
        setattr(geometry, f"angles_{unit or 'deg'}", entry)
        if "detector_reversed" not in geometry.model_fields_set:
            geometry.detector_reversed = layout.is_reversed
    elif layout.name == "Data Exchange":
        geometry.angles_deg = {"stop": 180.0, "endpoint": True}
        _assume(
            f"{path.name} has no angles, so the first view is taken to be at 0 degrees and the "
            "last at 180, as Data Exchange has it. Give geometry.angles_deg if they are not."
        )


def fill_from_layout(folder: Path, description: ScanFile) -> layouts.Layout | None:
    """Supply the keys of a ``description`` that a file in a known layout gives itself."""
    data = description.data
    geometry = description.geometry
    path = locate(folder, data.file)
    if not path.is_file() or data.dtype is not None or file_format(path) not in layouts.FORMATS:
        return None
    with named("data.file"):
        arrays = open_arrays(path)
        key = data.key and choose_key(path, arrays, data.key)
        layout = layouts.find_layout(file_format(path), arrays, key)
    if layout is None:
        return None
    _fill_data(path, data, layout, arrays)
    if geometry.vectors is None:
        _fill_lengths(geometry, layout)
        if geometry.angles_deg is None and geometry.angles_rad is None:
            _fill_angles(path, description, layout, arrays)
    return layout
