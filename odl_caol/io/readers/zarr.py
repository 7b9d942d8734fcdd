"""Zarr stores."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from odl_caol.io.readers.units import millimetres
from odl_caol.storage.arrays import Box, StoredArray
from odl_caol.storage.files import reading


class _Array(StoredArray):
    identity: str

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
    arrays = {
        name.replace("/", "."): _Array(path, node)
        for name, node in nodes
        if isinstance(node, zarr.Array) and node.dtype.kind in "biufc"
    }
    attrs: Any = root.attrs.get("ome", root.attrs)
    for image in attrs.get("multiscales", [])[:1]:  # OME's pyramid is one image, its finest level
        for number, level in enumerate(image["datasets"]):
            if (array := arrays.pop(level["path"].replace("/", "."), None)) is not None:
                array.identity = "pyramid"
                arrays[level["path"].replace("/", ".")] = array
                unit = millimetres(image["axes"][-1].get("unit")) if "axes" in image else None
                if unit and number == 0:
                    size = unit * level["coordinateTransformations"][0]["scale"][-1]
                    array.attrs = {**array.attrs, "pixel_size": size}
    return dict(arrays)
