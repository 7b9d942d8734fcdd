""".npy files."""

from pathlib import Path

import numpy as np

from odl_caol.io.writers.volume import Volume


def write(path: Path, volume: Volume) -> None:
    """Write the values alone."""
    with path.open("wb") as file:
        header = {"descr": volume.dtype.str, "fortran_order": False, "shape": volume.shape}
        np.lib.format.write_array_header_1_0(file, header)
        volume.write_bytes(file, volume.dtype)
