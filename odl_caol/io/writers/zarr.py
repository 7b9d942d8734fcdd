"""Zarr stores."""

from pathlib import Path

import zarr

from odl_caol.io.writers.volume import Volume


def write(path: Path, volume: Volume) -> None:
    """Write one array with a chunk a slice, and the rest as its attributes."""
    image = zarr.create_array(
        path,
        shape=volume.shape,
        dtype=volume.dtype,
        chunks=(1, *volume.shape[-2:])[not volume.is_stack :],
        dimension_names=("z", "y", "x")[not volume.is_stack :],
        attributes={
            "units": volume.units,
            "pixel_size": volume.pixel_size,
            "voxel_size": volume.voxel_size,
            "settings": volume.settings,
        },
    )
    for index, picture in enumerate(volume):
        image[index if volume.is_stack else ...] = picture
