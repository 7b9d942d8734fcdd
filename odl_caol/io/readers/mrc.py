"""MRC files, as electron microscopes write them."""

import warnings
from pathlib import Path

import mrcfile

from odl_caol.storage.arrays import StoredArray
from odl_caol.storage.raw import RawArray

MM_PER_ANGSTROM = 1e-7


def open_mrc(path: Path) -> dict[str, StoredArray]:
    """Return the sections, in the order in which they are stored."""
    # Many microscopes leave out the format's mark, so only the sizes are insisted on.
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header = file.header
    shape = mrcfile.utils.data_shape_from_header(header)
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if min(shape) < 1:
        raise ValueError(f"{path}: its MRC header gives the shape {shape}")
    size = float(header.cella.x) / int(header.mx) * MM_PER_ANGSTROM if header.mx else None
    offset = header.nbytes + int(header.nsymbt)
    return {"": RawArray(path, shape, dtype, offset, {"pixel_size": size or None})}
