"""What every writer is given."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.run.review import Review
from odl_caol.storage.arrays import StoredArray
from odl_caol.storage.records import Record


@dataclass(frozen=True)
class Volume:
    """Pictures ``(slices, rows, columns)`` in 1/mm, which a writer reads one at a time."""

    pictures: StoredArray
    is_stack: bool
    pixel_size: float
    settings: Record
    review: Review | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape to write: a single slice has no slice axis."""
        return self.pictures.shape[not self.is_stack :]

    @property
    def slice_spacing(self) -> float:
        """In mm. If the scan does not give it, voxels are taken as cubes."""
        rows_apart = self.settings.get("rows", [1])[-1]
        return self.settings.get("slice_spacing", rows_apart * self.pixel_size)

    @property
    def origin(self) -> NDArray:
        """The first voxel's mm along the slices, rows and columns, which run along -z, -y and x."""
        steps = np.array([self.slice_spacing, self.pixel_size, self.pixel_size])
        middle = [-self.settings.get("centre_z", 0.0), 0, 0]
        return middle - steps * (np.array(self.pictures.shape) - 1) / 2

    @property
    def voxel_size(self) -> list[float]:
        """The mm along each axis of `shape`."""
        return [self.slice_spacing, self.pixel_size, self.pixel_size][not self.is_stack :]

    @property
    def settings_text(self) -> str:
        """The settings as JSON."""
        return json.dumps(self.settings)

    def __iter__(self) -> Iterator[NDArray]:
        return (np.ascontiguousarray(self.pictures[index]) for index in range(len(self.pictures)))

    def write_bytes(self, file: BinaryIO, dtype: str = "<f4") -> None:
        """Append the values, row by row."""
        for picture in self:
            file.write(picture.astype(dtype, copy=False).data)
