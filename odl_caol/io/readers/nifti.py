"""NIfTI volumes."""

from pathlib import Path

import nibabel
import numpy as np
from numpy.typing import NDArray

from odl_caol.io.readers.units import millimetres
from odl_caol.storage.arrays import Box, StoredArray
from odl_caol.storage.files import reading


class _Volume(StoredArray):
    def __init__(self, path: Path) -> None:
        image = nibabel.load(path)
        unit = millimetres(image.header.get_xyzt_units()[0]) or 1.0
        self.attrs = {"pixel_size": float(image.header.get_zooms()[0]) * unit}
        self.files, self.shape = (path.absolute(),), image.shape[::-1]
        packed = path.suffix.lower() == ".gz"
        self.chunks = self.shape if packed else (*[1] * (self.ndim - 1), self.shape[-1])
        self.dtype = self.read((slice(0, 1),) * self.ndim).dtype  # after the header's scale

    def read(self, box: Box) -> NDArray:
        with reading(self.files[0], "NIfTI"):
            return np.asarray(nibabel.load(self.files[0], mmap=False).dataobj[box[::-1]]).T


def open_nifti(path: Path) -> dict[str, StoredArray]:
    """Return the voxels as ``(slices, rows, columns)``, which is NIfTI's ``(k, j, i)``."""
    return {"": _Volume(path)}
