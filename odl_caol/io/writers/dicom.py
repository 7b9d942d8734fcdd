"""DICOM series."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from odl_caol.ct.units import AIR_IN_DICOM, WATER
from odl_caol.io.writers.volume import Volume
from odl_caol.storage.files import software

# Required by the CT Image module, but allowed to be empty.
_EMPTY = (
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName Manufacturer PositionReferenceIndicator KVP AcquisitionNumber "
    "PatientPosition"
)


def is_ours(path: Path) -> bool:
    """Return whether `write_series` wrote a file."""
    with suppress(pydicom.errors.InvalidDicomError):
        dataset = pydicom.dcmread(path, stop_before_pixels=True)
        return str(dataset.get("SoftwareVersions")).startswith("odl_caol")
    return False


def _stored(volume: Volume) -> tuple[Iterator[NDArray], float, float]:
    """Return the pictures in 16 bits, and the slope and the intercept that take those to HU."""
    unit = volume.settings.get("water", WATER) / 1000
    if levels := volume.levels:
        pictures = (one.astype("<u2") for one in volume)
        return pictures, levels.step / unit, levels.low / unit + AIR_IN_DICOM
    largest = max(np.abs(picture / unit + AIR_IN_DICOM).max() for picture in volume)
    slope = max(1.0, float(np.ceil(largest / 32767)))
    return (np.round((one / unit + AIR_IN_DICOM) / slope).astype("<i2") for one in volume), slope, 0


def write_series(paths: list[Path], volume: Volume) -> None:
    """Write one CT series in HU."""
    pictures, slope, intercept = _stored(volume)
    pixel_size, spacing, comment = volume.pixel_size, volume.slice_spacing, volume.settings_text
    study, series, frame = generate_uid(), generate_uid(), generate_uid()
    top, *corner = volume.origin.tolist()
    for index, (path, pixels) in enumerate(zip(paths, pictures, strict=True)):
        dataset = Dataset()
        for keyword in _EMPTY.split():
            setattr(dataset, keyword, None)
        dataset.SOPClassUID, dataset.SOPInstanceUID = CTImageStorage, generate_uid()
        dataset.StudyInstanceUID, dataset.SeriesInstanceUID = study, series
        dataset.FrameOfReferenceUID = frame
        dataset.Modality, dataset.ImageType = "CT", ["DERIVED", "SECONDARY", "AXIAL"]
        dataset.ImageLaterality = "U"
        dataset.SeriesNumber, dataset.InstanceNumber = 1, index + 1
        dataset.SeriesDescription = "Research use only"
        dataset.SoftwareVersions, dataset.ImageComments = software(), comment[:10240]
        dataset.ImagePositionPatient = [
            format_number_as_ds(v) for v in (*corner[::-1], top + index * spacing)
        ]
        dataset.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
        dataset.PixelSpacing = [format_number_as_ds(pixel_size)] * 2
        dataset.SliceThickness = format_number_as_ds(spacing)
        dataset.RescaleSlope = format_number_as_ds(slope)
        dataset.RescaleIntercept = format_number_as_ds(float(intercept))
        dataset.RescaleType = "HU"
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        dataset.save_as(path, enforce_file_format=True)
