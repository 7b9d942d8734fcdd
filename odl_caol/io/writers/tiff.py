"""TIFF files."""

from pathlib import Path

import tifffile

from odl_caol.io.writers.volume import Volume

LARGEST_CLASSIC_TIFF = 2**32 - 2**27


def write(path: Path, volume: Volume) -> None:
    """Write a page a slice, with the pixel size and the settings."""
    per_cm, dtype = 10 / volume.pixel_size, volume.pictures.dtype
    tifffile.imwrite(
        path,
        iter(volume),
        shape=volume.shape,
        dtype=dtype,
        bigtiff=volume.pictures.size * dtype.itemsize > LARGEST_CLASSIC_TIFF,
        photometric="minisblack",
        resolution=(per_cm, per_cm),
        resolutionunit="CENTIMETER",
        metadata={"settings": volume.settings, "voxel_size": volume.voxel_size},
    )
