"""MATLAB files, with the axes that MATLAB shows."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import scipy.io
from numpy.typing import NDArray

from odl_caol.io.readers.hdf5 import Hdf5Array, members
from odl_caol.machine.memory import fits_in_memory
from odl_caol.storage.arrays import Box, MemoryArray, StoredArray


def _numeric_leaves(node: object, key: str) -> Iterator[tuple[str, NDArray]]:
    if isinstance(node, np.ndarray) and node.dtype.names and node.size == 1:  # a struct
        for name in node.dtype.names:
            yield from _numeric_leaves(node.ravel()[0][name], f"{key}.{name}")
    elif isinstance(node, np.ndarray) and node.dtype.kind in "biufc":
        yield key, node


def open_matlab(path: Path) -> dict[str, StoredArray]:
    """Return the arrays of a file up to version 7. It is read whole."""
    size = sum(8 * np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(path))
    fits_in_memory(f"reading {path}", max(size, path.stat().st_size), "Save it with -v7.3.")
    content = {name: node for name, node in scipy.io.loadmat(path).items() if name[:2] != "__"}
    leaves = (leaf for name, node in content.items() for leaf in _numeric_leaves(node, name))
    return {key: MemoryArray(values) for key, values in leaves}


class _ComplexArray(Hdf5Array):
    def __init__(self, path: Path, name: str, stored: h5py.Dataset) -> None:
        super().__init__(path, name, stored)
        self.dtype = np.result_type(stored.dtype["real"], np.complex64)

    def read(self, box: Box) -> NDArray:
        pairs = super().read(box)
        return (pairs["real"] + 1j * pairs["imag"]).astype(self.dtype)


def open_matlab_hdf5(path: Path) -> dict[str, StoredArray]:
    """Return the arrays of a file of version 7.3."""
    arrays: dict[str, StoredArray] = {}
    with h5py.File(path, "r") as file:
        for name, node in members(file):
            if name[0] == "#" or not isinstance(node, h5py.Dataset):
                continue
            key, pairs = name.replace("/", "."), node.dtype.names == ("real", "imag")
            if node.attrs.get("MATLAB_class") in (b"char", "char", b"cell", "cell"):
                continue
            if node.attrs.get("MATLAB_empty"):  # its values are its shape
                arrays[key] = MemoryArray(np.empty(node[()].ravel().tolist()))
            elif pairs or node.dtype.kind in "biufc":
                array = (_ComplexArray if pairs else Hdf5Array)(path, name, node).checked()
                arrays[key] = array.with_axes(range(array.ndim)[::-1])
    return arrays
