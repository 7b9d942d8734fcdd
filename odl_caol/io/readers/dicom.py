"""DICOM images."""

import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from pydicom.pixels import apply_color_lut, apply_modality_lut, get_decoder

from odl_caol.checking.values import missing_extra
from odl_caol.ct.units import AIR_IN_DICOM, HU
from odl_caol.io.readers.photo import grey
from odl_caol.io.readers.whole import WholeArray
from odl_caol.storage.arrays import StoredArray
from odl_caol.storage.files import reading


@dataclass(frozen=True, eq=False)
class Place:
    """Where a frame lies in its series.

    Attributes
    ----------
    number
        Its instance number, if it has one.
    position
        That of its first pixel in mm, if it has one: along its normal, down its columns, and along
        its rows.
    """

    series: str
    number: int | None
    position: NDArray | None


def _header(path: Path) -> Dataset:
    with reading(path, "DICOM"):
        return pydicom.dcmread(path, stop_before_pixels=True, force=True)


def role_of(path: Path) -> str | None:
    """Return ``"slice"`` for CT, ``"image"`` for any other, and None for an index or a report."""
    dataset = _header(path)
    if "Rows" not in dataset:
        return None
    kinds = str(dataset.get("ImageType", "")).upper()
    capture = str(dataset.get("SOPClassUID", "")).startswith(
        pydicom.uid.SecondaryCaptureImageStorage
    )
    other = any(word in kinds for word in ("LOCALIZER", "SCOUT", "TOPOGRAM", "SCREEN", "DOSE"))
    return "slice" if _is_ct(dataset) and not capture and not other else "image"


def _position(dataset: Dataset, frame: int) -> NDArray | None:
    corner = _of_frame(dataset, frame, "PlanePositionSequence").get("ImagePositionPatient")
    if not corner:
        return None
    axes = _of_frame(dataset, frame, "PlaneOrientationSequence").get("ImageOrientationPatient")
    across, down = np.array(axes or [1, 0, 0, 0, 1, 0], float).reshape(2, 3)
    return np.array([np.cross(across, down), down, across]) @ np.array(corner, float)


def places_of(path: Path) -> list[Place]:
    """Return the place of each frame of a file."""
    dataset = _header(path)
    with reading(path, "DICOM"):
        series = str(dataset.get("SeriesInstanceUID", ""))
        number = dataset.get("InstanceNumber")
        number = None if number in (None, "") else int(number)
        frames = range(int(dataset.get("NumberOfFrames") or 1))
        return [Place(series, number, _position(dataset, frame)) for frame in frames]


def stated_order(files: list[Path]) -> NDArray | None:
    """Return the instance numbers of the ``files``, or else their positions, if all of them differ.

    Files of several series state no common order.
    """
    places = [places_of(path)[0] for path in files]
    if len({place.series for place in places}) not in (1, len(places)):
        return None
    numbers = [place.number for place in places]
    heights = [None if place.position is None else place.position[0] for place in places]
    for values in (numbers, heights):
        if None not in values and len(set(values)) == len(files):
            return np.array(values, float)
    return None


def _is_ct(dataset: Dataset) -> bool:
    monochrome = str(dataset.get("PhotometricInterpretation", "MONO")).startswith("MONO")
    is_raw = dataset.get("SOPClassUID") == pydicom.uid.RawDataStorage
    return dataset.get("Modality", "CT") == "CT" and monochrome and not is_raw


def _of_frame(dataset: Dataset, frame: int, sequence: str) -> Dataset:
    """Return where a frame's attributes are: an enhanced file has them in groups."""
    own = (dataset.get("PerFrameFunctionalGroupsSequence") or [])[frame : frame + 1]
    for group in (*own, *(dataset.get("SharedFunctionalGroupsSequence") or [])):
        if group.get(sequence):
            return group[sequence][0]
    return dataset


def _stored(dataset: Dataset) -> NDArray:
    if "TransferSyntaxUID" not in getattr(dataset, "file_meta", {}):
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    syntax = dataset.file_meta.TransferSyntaxUID
    if not get_decoder(syntax).is_available:
        raise missing_extra(f"a decoder for {syntax.name}", "formats")
    return dataset.pixel_array


def _monochrome(dataset: Dataset, stored: NDArray, as_recorded: bool) -> NDArray:
    frames = stored.reshape(-1, *stored.shape[-2:])
    is_negative = dataset.get("PhotometricInterpretation") == "MONOCHROME1"
    if is_negative and not as_recorded and not _is_ct(dataset):
        # Its lowest value is white. Hounsfield units mean the same however they are shown.
        top = -1 if stored.dtype.kind == "i" else 2 ** int(dataset.BitsStored) - 1
        frames = top - frames.astype(np.int64)
    rescaled = (
        apply_modality_lut(frame, _of_frame(dataset, index, "PixelValueTransformationSequence"))
        for index, frame in enumerate(frames)
    )
    values = np.array(list(rescaled), np.float64).reshape(stored.shape)
    if _is_ct(dataset) and not as_recorded:
        values = (values - AIR_IN_DICOM).clip(0) * HU
    if (padding := dataset.get("PixelPaddingValue")) is not None:
        limits = np.array([padding, dataset.get("PixelPaddingRangeLimit", padding)]).astype(
            stored.dtype
        )
        values[(stored >= limits.min()) & (stored <= limits.max())] = 0
    return values


def _values(as_recorded: bool, path: Path) -> NDArray:
    with reading(path, "DICOM"):
        dataset = pydicom.dcmread(path, force=True)
        stored = _stored(dataset)
        if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
            return grey(apply_color_lut(stored, dataset))
        if dataset.get("SamplesPerPixel", 1) > 1:
            return grey(stored.astype(np.float32))
        return _monochrome(dataset, stored, as_recorded)


class _Frames(WholeArray):
    def as_recorded(self) -> StoredArray:
        load = partial(_values, True)
        return WholeArray(self.files[0], load, self.shape, self.dtype, self.attrs)


def _white(dataset: Dataset) -> float:
    if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
        return float(np.iinfo(apply_color_lut(np.zeros((1, 1), np.uint8), dataset).dtype).max)
    return 2.0 ** int(dataset.BitsStored) - 1 if dataset.get("SamplesPerPixel", 1) > 1 else 1.0


def open_dicom(path: Path) -> dict[str, StoredArray]:
    """Return the frames, grey, and in 1/mm for a CT image.

    As recorded, they are the stored values times the slope plus the intercept.
    """
    dataset = _header(path)
    if "Rows" not in dataset:
        raise ValueError(f"{path}: holds no DICOM image")
    frames = int(dataset.get("NumberOfFrames") or 1)
    shape = (frames, dataset.Rows, dataset.Columns)[frames == 1 :]
    spacing = _of_frame(dataset, 0, "PixelMeasuresSequence").get("PixelSpacing")
    if spacing and not np.isclose(float(spacing[0]), float(spacing[1]), rtol=0.01):
        warnings.warn(
            f"{path}: its pixels of {spacing[0]} x {spacing[1]} mm are taken as square",
            stacklevel=2,
        )
    size = float(spacing[1]) if spacing else None
    attrs = {"pixel_size": size, "white": _white(dataset)}
    return {"": _Frames(path, partial(_values, False), shape, np.float32, attrs)}
