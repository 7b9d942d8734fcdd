"""MRC files."""

from pathlib import Path

import mrcfile
import numpy as np

from odl_caol.io.readers.mrc import MM_PER_ANGSTROM
from odl_caol.io.writers.volume import Volume


def write(path: Path, volume: Volume) -> None:
    """Write a section a slice, with the voxel size and the origin in angstroms."""
    parts = np.array(
        [(one.min(), one.max(), one.mean(dtype=float), one.var(dtype=float)) for one in volume]
    )
    dtype = np.dtype(np.uint16 if volume.levels else np.float32)  # MRC has no unsigned bytes
    # mrcfile makes the header. It writes large files through a memory map, which a full disk kills.
    with mrcfile.new(path, np.zeros((1, 1, 1), dtype)) as file:
        header = file.header.copy()
    header.nz, header.ny, header.nx = header.mz, header.my, header.mx = volume.pictures.shape
    sizes = np.array([volume.pixel_size, volume.pixel_size, volume.slice_spacing]) / MM_PER_ANGSTROM
    header.cella = tuple(sizes * volume.pictures.shape[::-1])
    header.origin = tuple(volume.origin[::-1] / MM_PER_ANGSTROM)
    header.dmin = parts[:, 0].min()
    header.dmax = parts[:, 1].max()
    header.dmean = parts[:, 2].mean()
    header.rms = np.sqrt(parts[:, 3].mean() + parts[:, 2].var())
    with path.open("wb") as file:
        file.write(header.tobytes())
        volume.write_bytes(file, dtype)
