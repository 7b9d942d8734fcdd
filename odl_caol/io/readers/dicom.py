"""DICOM images."""

import warnings
from pathlib import Path

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from pydicom.pixels import apply_color_lut, apply_modality_lut, get_decoder

from odl_caol.checking.values import missing_extra
from odl_caol.ct.units import AIR_IN_DICOM, HU
from odl_caol.io.readers.photo import grey
from odl_caol.storage.arrays import MemoryArray, StoredArray


def role_of(path: Path) -> str | None:
    """Return ``"slice"`` for CT, ``"image"`` for any other, and None for an index or a report."""
    dataset = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    if "Rows" not in dataset:
        return None
    kinds = str(dataset.get("ImageType", "")).upper()
    capture = str(dataset.get("SOPClassUID", "")).startswith(
        pydicom.uid.SecondaryCaptureImageStorage
    )
    other = any(word in kinds for word in ("LOCALIZER", "SCOUT", "TOPOGRAM", "SCREEN", "DOSE"))
    return "slice" if _is_ct(dataset) and not capture and not other else "image"


def place_in_series(path: Path) -> tuple[str, float | None]:
    """Return a slice's series, and how many mm it lies along that series' normal."""
    dataset = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    series, corner = str(dataset.get("SeriesInstanceUID", "")), dataset.get("ImagePositionPatient")
    axes = np.reshape(dataset.get("ImageOrientationPatient") or [1, 0, 0, 0, 1, 0], (2, 3))
    return series, float(
        np.cross(*axes.astype(float)) @ np.array(corner, float)
    ) if corner else None


def _is_ct(dataset: Dataset) -> bool:
    monochrome = str(dataset.get("PhotometricInterpretation", "MONO")).startswith("MONO")
    return dataset.get("Modality", "CT") == "CT" and monochrome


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


def _monochrome(dataset: Dataset, stored: NDArray) -> NDArray:
    frames = stored.reshape(-1, *stored.shape[-2:])
    if dataset.get("PhotometricInterpretation") == "MONOCHROME1" and not _is_ct(dataset):
        # Its lowest value is white. Hounsfield units mean the same however they are shown.
        top = -1 if stored.dtype.kind == "i" else 2 ** int(dataset.BitsStored) - 1
        frames = top - frames.astype(np.int64)
    rescaled = (
        apply_modality_lut(frame, _of_frame(dataset, index, "PixelValueTransformationSequence"))
        for index, frame in enumerate(frames)
    )
    values = np.array(list(rescaled), np.float64).reshape(stored.shape)
    if _is_ct(dataset):
        values = (values - AIR_IN_DICOM).clip(0) * HU
    if (padding := dataset.get("PixelPaddingValue")) is not None:
        limits = np.array([padding, dataset.get("PixelPaddingRangeLimit", padding)]).astype(
            stored.dtype
        )
        values[(stored >= limits.min()) & (stored <= limits.max())] = 0
    return values


def open_dicom(path: Path) -> dict[str, StoredArray]:
    """Return the frames, grey, and in 1/mm for CT. They are read at once."""
    dataset = pydicom.dcmread(path, force=True)
    stored, white = _stored(dataset), 1.0
    if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
        colours = apply_color_lut(stored, dataset)
        values, white = grey(colours), float(np.iinfo(colours.dtype).max)
    elif dataset.get("SamplesPerPixel", 1) > 1:
        values, white = grey(stored.astype(np.float32)), 2.0 ** int(dataset.BitsStored) - 1
    else:
        values = _monochrome(dataset, stored).astype(np.float32)
    spacing = _of_frame(dataset, 0, "PixelMeasuresSequence").get("PixelSpacing")
    if spacing and not np.isclose(float(spacing[0]), float(spacing[1]), rtol=0.01):
        warnings.warn(
            f"{path}: its pixels of {spacing[0]} x {spacing[1]} mm are taken as square",
            stacklevel=2,
        )
    size = float(spacing[1]) if spacing else None
    return {"": MemoryArray(values, {"pixel_size": size, "white": white})}
