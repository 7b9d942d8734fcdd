"""NIfTI files."""

from pathlib import Path

import nibabel
import numpy as np

from odl_caol.io.writers.volume import Volume


def write(path: Path, volume: Volume) -> None:
    """Write voxels (i, j, k) that are (column, row, slice), with the axis at the origin."""
    shape = volume.pictures.shape[::-1]
    steps = np.array([volume.pixel_size, -volume.pixel_size, -volume.slice_spacing])
    affine = nibabel.affines.from_matvec(np.diag(steps), -steps * (np.array(shape) - 1) / 2)
    header = nibabel.Nifti1Header()
    header.set_data_shape(volume.shape[::-1])
    header.set_data_dtype(np.float32)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    with nibabel.openers.Opener(str(path), "wb") as file:
        header.write_to(file)
        volume.write_bytes(file, "=f4")
