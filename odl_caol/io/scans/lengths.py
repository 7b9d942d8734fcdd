"""The scanner's lengths among a file's numbers and attributes, by the names that they go by."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from odl_caol.io.readers.hdf5 import BrokenLink
from odl_caol.io.readers.units import millimetres
from odl_caol.storage.arrays import StoredArray

_SOURCE = "(source|src|focus)"
_AXIS = "(origin|object|cent(er|re)|isocent(er|re)|sample|axis)"


def _between(first: str, second: str) -> str:
    return f"(dist(ance)?)?({first}(to|2)?{second}|{second}(to|2)?{first})(dist(ance)?)?"


# For each length, its names without their separators; the earlier ones are preferred.
_NAMES = {
    "source_to_center": [_between(_SOURCE, _AXIS), "sod|dso|fod|sad"],
    "source_to_detector": [_between(_SOURCE, "det(ector)?"), "sdd|dsd|fdd"],
    "center_to_detector": [_between(_AXIS, "det(ector)?"), "odd|dod"],
    "detector_pitch": [
        "pixelsizepost|xactualpixelsize|actualpixelsizex",  # after binning or optics
        "det(ector)?(pitch|spacing|(pixel|element|cell)(size|pitch|width)[xhu]?)",
        "pixelsize[xhu]|xpixelsize",
        "pixel(size|pitch)|pitch",
    ],
    "row_pitch": ["rowpitch|(det(ector)?)?pixelsize[yv]|ypixelsize"],
}
# NeXus measures from the sample, and names a length by its group.
_NEXUS = {"source.distance": "source_to_center", "detector.distance": "center_to_detector"}


@dataclass(frozen=True)
class Length:
    """A length in mm, the ``name`` that it has in its file, and whether that gives its unit."""

    value: float
    name: str
    has_unit: bool


def _numbers(arrays: Mapping[str, StoredArray], data: StoredArray) -> Iterator[Length]:
    for name, value in data.attrs.items():
        # Many programs give a picture without a scale pixels of 1.
        if isinstance(value, int | float) and (name, value) != ("pixel_size", 1):
            yield Length(abs(value), name, has_unit=False)
    for name, array in arrays.items():
        if array.size == 1 and not isinstance(array, BrokenLink) and _kind(name):
            unit = millimetres(array.attrs.get("units", array.attrs.get("unit")))
            yield Length(abs(float(np.ravel(array)[0].real)) * (unit or 1), name, bool(unit))


def _kind(name: str) -> tuple[str, int] | None:
    """Return which length a dotted ``name`` stands for, and its rank among that length's names."""
    if kind := _NEXUS.get(".".join(name.lower().split(".")[-2:])):
        return kind, 0
    word = re.sub(r"[\W_]", "", name.rpartition(".")[2].lower()).removesuffix("mm")
    for kind, patterns in _NAMES.items():
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(pattern, word):
                return kind, rank
    return None


def stated_lengths(arrays: Mapping[str, StoredArray], data: StoredArray) -> dict[str, Length]:
    """Return the lengths in a file's ``arrays`` or beside its ``data``, by a scan file's keys.

    The two distances come together or not at all.
    """
    ranked = [
        (kind, length)
        for length in _numbers(arrays, data)
        if 0 < length.value < np.inf and (kind := _kind(length.name))
    ]
    found = dict[str, Length]()
    for (key, _), length in sorted(ranked, key=lambda pair: pair[0]):
        found.setdefault(key, length)
    near = found.pop("source_to_center", None)
    far = found.pop("source_to_detector", None)
    beyond = found.pop("center_to_detector", None)
    if beyond and near and not far:
        far = Length(near.value + beyond.value, beyond.name, near.has_unit and beyond.has_unit)
    if beyond and far and not near:
        near = Length(far.value - beyond.value, beyond.name, far.has_unit and beyond.has_unit)
    if near and far and 0 < near.value <= far.value:
        found |= {"source_to_center": near, "source_to_detector": far}
    return found
