"""DICOM series."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pydicom
from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from odl_caol.ct.units import AIR_IN_DICOM, HU
from odl_caol.io.writers.volume import Volume
from odl_caol.storage.files import software

# Required by the CT Image module, but allowed to be empty.
_EMPTY = (
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName Manufacturer PositionReferenceIndicator KVP AcquisitionNumber "
    "PatientPosition"
)


def series_files(path: Path, count: int) -> list[Path]:
    """Return the files of a series of so many slices."""
    return [path] if count == 1 else [path.with_stem(f"{path.stem}_{i:04d}") for i in range(count)]


def earlier_files(path: Path) -> list[Path]:
    """Return the existing files that a series of this name may have, of any length."""
    name = re.compile(rf"{re.escape(path.stem)}(_\d{{4,}})?{re.escape(path.suffix)}")
    found = path.parent.iterdir() if path.parent.is_dir() else []
    return [one for one in found if name.fullmatch(one.name) and one.is_file()]


def is_ours(path: Path) -> bool:
    """Return whether `write_series` wrote a file."""
    with suppress(pydicom.errors.InvalidDicomError):
        dataset = pydicom.dcmread(path, stop_before_pixels=True)
        return str(dataset.get("SoftwareVersions")).startswith("odl_caol")
    return False


def write_series(paths: list[Path], volume: Volume) -> None:
    """Write one CT series in HU."""
    largest = max(np.abs(picture / HU + AIR_IN_DICOM).max() for picture in volume)
    slope = format_number_as_ds(max(1.0, float(np.ceil(largest / 32767))))
    pixel_size, spacing, comment = volume.pixel_size, volume.slice_spacing, volume.settings_text
    study, series, frame = generate_uid(), generate_uid(), generate_uid()
    top, *corner = volume.origin.tolist()
    for index, (path, picture) in enumerate(zip(paths, volume, strict=True)):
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
        dataset.RescaleSlope, dataset.RescaleIntercept, dataset.RescaleType = slope, 0, "HU"
        pixels = np.round((picture / HU + AIR_IN_DICOM) / float(slope)).astype("<i2")
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        dataset.save_as(path, enforce_file_format=True)
