"""TIFF files."""

import json
from pathlib import Path

import tifffile

from odl_caol.io.writers.volume import Volume

LARGEST_CLASSIC_TIFF = 2**32 - 2**27
DESCRIPTION = 270  # the tag


def write(path: Path, volume: Volume) -> None:
    """Write a page a slice, with two descriptions: ours, and ImageJ's, which takes the last."""
    per_cm, dtype, count = 10 / volume.pixel_size, volume.dtype, len(volume.pictures)
    ours = {"shape": volume.shape, "settings": volume.settings, "voxel_size": volume.voxel_size}
    z, y, x = -volume.origin / [volume.slice_spacing, volume.pixel_size, volume.pixel_size]
    theirs = {"ImageJ": "1.11a", "images": count, "slices": count, "unit": "cm"}
    theirs |= {"spacing": volume.slice_spacing / 10, "xorigin": x, "yorigin": y, "zorigin": z}
    if levels := volume.levels:  # ImageJ's straight line from a level to its value
        theirs |= {"cf": 0, "c0": levels.low, "c1": levels.step, "vunit": "1/mm"}
    text = "".join(f"{key}={value}\n" for key, value in theirs.items())
    tifffile.imwrite(
        path,
        iter(volume),
        shape=volume.shape,
        dtype=dtype,
        bigtiff=volume.pictures.size * dtype.itemsize > LARGEST_CLASSIC_TIFF,
        photometric="minisblack",
        resolution=(per_cm, per_cm),
        resolutionunit="CENTIMETER",
        description=json.dumps(ours),
        metadata={},  # makes room for the second
    )
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages.first.tags.getall(DESCRIPTION)[1].overwrite(text)
