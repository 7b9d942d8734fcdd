"""What a file in the layout of Data Exchange, NXtomo or Zeiss says about its scan."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from odl_caol.io.readers.arrays import large_arrays
from odl_caol.io.readers.units import millimetres
from odl_caol.storage.arrays import StoredArray

FORMATS = ("HDF5", "Zeiss")  # that may have a layout
PROJECTION, FLAT, DARK, INVALID = range(4)  # NXtomo's image_key
_AXIS_WORDS = {
    "view": ("theta", "angle"),
    "slice": ("y", "vertical"),
    "detector": ("x", "horizontal"),
}
_ANGLE_WORDS = ("rotation_angle", "theta", "angle", "omega")


@dataclass(frozen=True)
class Layout:
    """The keys of a scan's arrays, and the facts that the file gives; None where it has none."""

    name: str
    data: str
    flat: str | None = None
    dark: str | None = None
    angles: str | None = None
    image_key: NDArray | None = None  # what each frame of the data is
    pitch: float | None = None  # mm
    flat_angles: NDArray | None = None  # at which each flat frame was taken
    sample_pitch: float | None = None  # mm, of a cell's image in the sample
    monitor: str | None = None
    distances: tuple[float, float] | None = None  # mm from the source to the axis and the detector
    shifts: NDArray | None = None  # the rows and cells by which each view is to be moved
    is_reversed: bool = False  # the ``detector_reversed`` that goes with the angles
    holds_counts: bool = False  # even without a flat field

    def pitch_for(self, detector: str) -> float | None:
        """Return the ``detector_pitch``. Parallel rays magnify nothing, though optics may."""
        return (detector == "parallel" and self.sample_pitch) or self.pitch

    @property
    def has_flat(self) -> bool:
        """Whether the file holds a flat field, which makes its data counts."""
        return self.flat is not None or (self.image_key is not None and FLAT in self.image_key)


def flat_times(image_key: NDArray) -> NDArray:
    """Return when each flat frame of an ``image_key`` was taken, counted in views."""
    return (image_key == PROJECTION).cumsum()[image_key == FLAT] - 0.5


def stated_axes(array: StoredArray) -> list[str] | None:
    """Return the axes that an array's attributes name, in the words of a scan file."""
    words = str(array.attrs.get("axes", "")).replace(",", ":").split(":")
    if len(words) != array.ndim:
        words = [str(array.attrs.get(f"dim{axis}")) for axis in range(array.ndim)]
    parts = [set(word.strip().lower().split("_")) for word in words]
    axes = [axis for part in parts for axis, known in _AXIS_WORDS.items() if part & set(known)]
    return axes if len(set(axes)) == len(axes) == array.ndim else None


def _data_exchange(arrays: Mapping[str, StoredArray], key: str) -> Layout | None:
    group, _, name = key.rpartition(".")
    if name != "data" or not group.startswith("exchange") or "." in group:
        return None
    found = (f"{group}.{name}" for name in ("data_white", "data_dark", "theta"))
    flat, dark, angles = (name if name in arrays else None for name in found)
    times = arrays.get(f"{group}.theta_white")
    return Layout(
        "Data Exchange",
        key,
        flat,
        dark,
        angles,
        flat_angles=None if times is None else np.ravel(times),
    )


def _nearest(key: str, candidates: list[str]) -> str | None:
    """Return the first candidate with most groups in common with the key."""
    groups = set(key.split(".")[:-1])
    same_entry = [
        one for one in candidates if "." not in key or one.split(".")[0] == key.split(".")[0]
    ]
    return max(same_entry, key=lambda one: len(groups & set(one.split("."))), default=None)


def _length(arrays: Mapping[str, StoredArray], key: str | None) -> float | None:
    if key is None:
        return None
    stored = arrays[key].checked()
    unit = millimetres(stored.attrs.get("units", stored.attrs.get("unit")))
    length = (unit or 0) * float(np.ravel(stored)[0])
    return length if length > 0 else None


def _nxtomo(arrays: Mapping[str, StoredArray], key: str) -> Layout | None:
    if arrays[key].ndim < 2:
        return None
    lists = [name for name, array in arrays.items() if array.shape == arrays[key].shape[:1]]
    roles = _nearest(key, [name for name in lists if name.rpartition(".")[2] == "image_key"])
    if roles is None:
        return None
    image_key = np.array(arrays[roles])
    if (control := arrays.get(f"{roles}_control")) is not None and control.shape == image_key.shape:
        image_key[np.asarray(control) < 0] = INVALID  # frames taken to check the alignment
    angles = None
    for word in _ANGLE_WORDS:
        angles = angles or _nearest(key, [name for name in lists if word in name.lower()])
    sizes = [name for name in arrays if re.search("x_(magnified_)?pixel_size$", name)]
    in_sample = [name for name in sizes if re.search(r"sample\.|magnified", name)]
    pitch, sample_pitch = (
        _length(arrays, _nearest(key, names))
        for names in ([name for name in sizes if name not in in_sample], in_sample)
    )
    zoom = _nearest(key, [name for name in arrays if name.endswith(".magnification")])
    if pitch and zoom and (factor := float(np.ravel(arrays[zoom])[0])) > 0:
        sample_pitch = sample_pitch or pitch / factor
    monitors = [name for name in lists if re.search(r"(^|\.)(control|monitor)\.data$", name)]
    return Layout(
        "NXtomo",
        key,
        angles=angles,
        image_key=image_key,
        pitch=pitch,
        sample_pitch=sample_pitch,
        monitor=_nearest(key, monitors),
    )


def _zeiss(arrays: Mapping[str, StoredArray]) -> Layout:
    """The orientation and the shifts' signs are those of CIL's reader."""
    lengths = cast(Mapping[str, float], arrays[""].attrs)
    flat, angles, monitor = (
        name if name in arrays else None for name in ("reference", "angles", "monitor")
    )
    shifts = None
    if "x_shifts" in arrays and "y_shifts" in arrays:
        shifts = np.nan_to_num(np.column_stack([arrays["y_shifts"], arrays["x_shifts"]]))
    distances = None
    if "source_to_center" in lengths:
        distances = lengths["source_to_center"], lengths["source_to_detector"]
    return Layout(
        "Zeiss",
        "",
        flat,
        angles=angles,
        pitch=lengths.get("detector_pitch"),
        sample_pitch=lengths.get("pixel_size"),
        monitor=monitor,
        distances=distances,
        shifts=shifts,
        is_reversed=True,
        holds_counts=True,
    )


def find_layout(
    kind: str | None, arrays: Mapping[str, StoredArray], key: str | None
) -> Layout | None:
    """Return the layout of the array under ``key``, or of the only scan in a ``kind`` of file."""
    if kind == "Zeiss":
        return _zeiss(arrays) if not key and arrays[""].ndim == 3 else None
    if kind != "HDF5":
        return None
    if key is None and "exchange.data" in arrays:
        key = "exchange.data"
    keys = [key] if key is not None else [k for k in large_arrays(arrays) if arrays[k].ndim == 3]
    layouts = [one for k in keys if (one := _data_exchange(arrays, k) or _nxtomo(arrays, k))]
    return layouts[0] if len(layouts) == 1 else None
