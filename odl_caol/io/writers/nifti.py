"""NIfTI files."""

from pathlib import Path

import nibabel
import numpy as np

from odl_caol.io.writers.volume import Volume

LPS_TO_RAS = np.array([-1, -1, 1])


def write(path: Path, volume: Volume) -> None:
    """Write voxels (i, j, k) that are (column, row, slice), in the places that DICOM gives them."""
    steps = LPS_TO_RAS * [volume.pixel_size, volume.pixel_size, volume.slice_spacing]
    affine = nibabel.affines.from_matvec(np.diag(steps), LPS_TO_RAS * volume.origin[::-1])
    header = nibabel.Nifti1Header()
    header.set_data_shape(volume.shape[::-1])
    dtype = volume.dtype if volume.levels else np.dtype(np.float32)
    header.set_data_dtype(dtype)
    if volume.levels:
        header.set_slope_inter(volume.levels.step, volume.levels.low)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    with nibabel.openers.Opener(str(path), "wb") as file:
        header.write_to(file)
        volume.write_bytes(file, dtype)
