"""FITS files, as neutron cameras write them."""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import optional_module
from odl_caol.storage.arrays import Box, StoredArray
from odl_caol.storage.files import reading


class _Image(StoredArray):
    def __init__(self, path: Path, number: int, shape: tuple[int, ...]) -> None:
        self.files, self._number, self.shape = (path.absolute(),), number, shape
        self.chunks = (*[1] * (len(shape) - 1), shape[-1])
        # The header's scale decides the type. Reading the last line also finds a file cut short.
        self.dtype = self.read(tuple(slice(length - 1, length) for length in shape)).dtype

    def read(self, box: Box) -> NDArray:
        fits = optional_module("astropy.io.fits", extra="formats")
        with reading(self.files[0], "FITS"), fits.open(self.files[0], memmap=False) as file:
            return np.asarray(file[self._number].section[(*box[:-1], slice(None))])[..., box[-1]]


def open_fits(path: Path) -> dict[str, StoredArray]:
    """Return the images by their names, with the rows in the order in which they are stored."""
    fits, arrays = optional_module("astropy.io.fits", extra="formats"), dict[str, StoredArray]()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(path, memmap=False) as file:
            for number, unit in enumerate(file):
                if unit.is_image and unit.shape and min(unit.shape):
                    name = unit.name if unit.name and unit.name not in arrays else str(number)
                    arrays[name] = _Image(path, number, unit.shape)
    return arrays
