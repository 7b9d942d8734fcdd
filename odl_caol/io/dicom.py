"""DICOM slices, in and out."""

from pathlib import Path

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from pydicom.pixels import apply_modality_lut
from pydicom.uid import CTImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from odl_caol._files import software
from odl_caol.ct.units import HU

AIR_IN_DICOM = -1000
# Required by the CT Image module, but allowed to be empty.
_EMPTY = (
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName Manufacturer PositionReferenceIndicator SliceThickness KVP "
    "AcquisitionNumber PatientPosition"
)


def has_pixels(path: Path) -> bool:
    """Return whether a DICOM file is an image, and not an index or a report."""
    return "Rows" in pydicom.dcmread(path, stop_before_pixels=True, force=True)


def read_dicom(path: Path) -> tuple[NDArray, float | None, bool]:
    """Return the values, in 1/mm for CT, the pixel size, and whether the last axis is colour."""
    dataset = pydicom.dcmread(path, force=True)
    if "TransferSyntaxUID" not in getattr(dataset, "file_meta", {}):
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    stored = dataset.pixel_array
    # An enhanced multi-frame file keeps these in its shared groups.
    shared = dataset.get("SharedFunctionalGroupsSequence", [Dataset()])[0]
    rescale = shared.get("PixelValueTransformationSequence", [dataset])[0]
    spacing = shared.get("PixelMeasuresSequence", [dataset])[0].get("PixelSpacing")
    values = np.array(apply_modality_lut(stored, rescale), np.float64)
    colour = dataset.get("SamplesPerPixel", 1) > 1
    if dataset.get("Modality", "CT") == "CT" and not colour:
        values = (values - AIR_IN_DICOM).clip(0) * HU
    if (padding := dataset.get("PixelPaddingValue")) is not None:
        limits = np.array([padding, dataset.get("PixelPaddingRangeLimit", padding)]).astype(
            stored.dtype
        )
        values[(stored >= limits.min()) & (stored <= limits.max())] = 0
    return values.astype(np.float32), float(spacing[1]) if spacing else None, colour


def write_dicom_series(paths: list[Path], slices: NDArray, pixel_size: float, comment: str) -> None:
    """Write pictures in 1/mm as one CT series. Slices are placed a pixel's width apart."""
    values = slices / HU + AIR_IN_DICOM
    slope = format_number_as_ds(max(1.0, float(np.ceil(np.abs(values).max() / 32767))))
    study, series, frame = generate_uid(), generate_uid(), generate_uid()
    corner = [-(size - 1) / 2 * pixel_size for size in slices.shape[:0:-1]]
    for index, (path, picture) in enumerate(zip(paths, values, strict=True)):
        dataset = Dataset()
        for keyword in _EMPTY.split():
            setattr(dataset, keyword, None)
        dataset.SOPClassUID, dataset.SOPInstanceUID = CTImageStorage, generate_uid()
        dataset.StudyInstanceUID, dataset.SeriesInstanceUID = study, series
        dataset.FrameOfReferenceUID = frame
        dataset.Modality, dataset.ImageType = "CT", ["DERIVED", "SECONDARY", "AXIAL"]
        dataset.SeriesNumber, dataset.InstanceNumber = 1, index + 1
        dataset.SeriesDescription = "Research use only"
        dataset.SoftwareVersions, dataset.ImageComments = software(), comment[:10240]
        dataset.ImagePositionPatient = [
            format_number_as_ds(v) for v in (*corner, index * pixel_size)
        ]
        dataset.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
        dataset.PixelSpacing = [format_number_as_ds(pixel_size)] * 2
        dataset.RescaleSlope, dataset.RescaleIntercept, dataset.RescaleType = slope, 0, "HU"
        pixels = np.round(picture / float(slope)).astype("<i2")
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        dataset.save_as(path, enforce_file_format=True)
