"""Zarr stores."""

from pathlib import Path

import numpy as np
import zarr
from numpy.typing import NDArray

from odl_caol._files import reading
from odl_caol.storage.arrays import Box, StoredArray


class _Array(StoredArray):
    def __init__(self, path: Path, stored: zarr.Array) -> None:
        self.files, self._name, self.attrs = (path.absolute(),), stored.path, dict(stored.attrs)
        self.shape, self.dtype, self.chunks = stored.shape, stored.dtype, stored.chunks

    def read(self, box: Box) -> NDArray:
        with reading(self.files[0], "Zarr"):
            return np.asarray(zarr.open_array(self.files[0], path=self._name, mode="r")[box])


def open_zarr(path: Path) -> dict[str, StoredArray]:
    """Return the store's arrays of numbers."""
    root = zarr.open(path, mode="r")
    nodes = [("", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    return {
        name.replace("/", "."): _Array(path, node)
        for name, node in nodes
        if isinstance(node, zarr.Array) and node.dtype.kind in "biufc"
    }
