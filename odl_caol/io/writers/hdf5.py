"""HDF5 files."""

from pathlib import Path

import h5py

from odl_caol.io.writers.volume import Volume


def write(path: Path, volume: Volume) -> None:
    """Write ``image``, ``pixel_size`` and ``settings``."""
    # Through a Python file, since HDF5's own driver may crash on a full disk.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        image = file.create_dataset("image", volume.shape, volume.dtype)
        for index, picture in enumerate(volume):
            image[index if volume.is_stack else ...] = picture
        file["pixel_size"], file["settings"] = volume.pixel_size, volume.settings_text
        file["pixel_size"].attrs["units"] = "mm"
        image.attrs["units"] = volume.units
        image.attrs["voxel_size"] = volume.voxel_size
