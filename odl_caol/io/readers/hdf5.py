"""HDF5 files, with their links, virtual data sets and compression plugins."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import optional_module
from odl_caol.storage.arrays import Box, StoredArray
from odl_caol.storage.files import reading


def _plain(value: object) -> object:
    """Return an attribute as text or a number, however the writer wrapped it."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "SUO":
            return ":".join(str(_plain(one)) for one in value.ravel())
        return value.item() if value.size == 1 else None
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return (
        value.item() if isinstance(value, np.generic) else value if isinstance(value, str) else None
    )


def _attributes(node: h5py.HLObject) -> dict[str, object]:
    found = {}
    for name in node.attrs:
        with suppress(OSError, TypeError):  # of a type that NumPy lacks
            found[name] = _plain(node.attrs[name])
    return found


def _filters(stored: h5py.Dataset) -> list[int]:
    properties = stored.id.get_create_plist()
    return [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]


def _source_file(stored: h5py.Dataset, name: str) -> Path:
    """Return a virtual data set's source, looked for where HDF5 looks."""
    own = Path(stored.file.filename).absolute()
    if name == ".":
        return own
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), own.parent]
    places = [folder / part for folder in folders for part in (name, Path(name).name)]
    places = places if Path(name).is_absolute() else places[::2]
    return next((place for place in places if place.is_file()), own.parent / name)


def _parts(stored: h5py.Dataset) -> Iterator[tuple[Path, list[int], tuple[int, ...]]]:
    """Yield the file, the filters and the chunks of each data set that holds some of the values.

    HDF5 reads a missing source of a virtual data set as zeros, so that is refused here.
    """
    filters = _filters(stored)
    yield Path(stored.file.filename).absolute(), filters, stored.chunks if filters else ()
    for source in stored.virtual_sources() if stored.is_virtual else []:
        path = _source_file(stored, source.file_name)
        problem = f"{stored.name} takes values from {source.dset_name} in {path}"
        if "%b" in source.file_name:  # a pattern, which HDF5 follows as far as the files go
            continue
        if not path.is_file():
            raise FileNotFoundError(f"{problem}, and that file is missing")
        with h5py.File(path, "r") as file:
            part = file.get(source.dset_name)
            if not isinstance(part, h5py.Dataset):
                raise ValueError(f"{problem}, and that data set is missing")
            with suppress(RuntimeError):  # a selection without a limit has no size
                if part.size < source.vspace.get_select_npoints():
                    raise ValueError(f"{problem}, and that data set is cut short")
            yield from _parts(part)


class Hdf5Array(StoredArray):
    """A data set, under the name that leads to it."""

    def __init__(self, path: Path, name: str, stored: h5py.Dataset) -> None:
        self.path, self.name, self.attrs = path.absolute(), name, _attributes(stored)
        self.shape, self.dtype = stored.shape, stored.dtype
        self.chunks, self.files = (*[1] * (self.ndim - 1), *self.shape[-1:]), (self.path,)
        # The same data set has this under each of its names.
        self.identity = stored.file.filename, h5py.h5o.get_info(stored.id).addr
        self._filters: set[int] = set()

    def checked(self) -> "Hdf5Array":
        with reading(self.path, "HDF5"), h5py.File(self.path, "r") as file:
            parts = list(_parts(file[self.name]))
        self.files = tuple(dict.fromkeys([self.path, *(path for path, _, _ in parts)]))
        self._filters = {number for _, filters, _ in parts for number in filters}
        for _, _, chunks in parts:
            if chunks:
                self.chunks = (*[1] * self.ndim, *chunks)[-self.ndim :]
        self._load_plugins()
        return self

    def _load_plugins(self) -> None:
        if not all(map(h5py.h5z.filter_avail, self._filters)):
            optional_module("hdf5plugin", extra="formats")
        for number in self._filters:
            if not h5py.h5z.filter_avail(number):
                raise ValueError(
                    f"{self.path}: needs the HDF5 filter {number}, which is not installed"
                )

    def read(self, box: Box) -> NDArray:
        self._load_plugins()
        # Without a chunk cache, HDF5 reads no more of an uncompressed chunk than is asked for.
        with reading(self.path, "HDF5"), h5py.File(self.path, "r", rdcc_nbytes=0) as file:
            return np.asarray(file[self.name][box])


class BrokenLink(StoredArray):
    """Stands for what a link would lead to, to say so if it is asked for."""

    shape, chunks, dtype = (), (), np.dtype(float)

    def __init__(self, message: str) -> None:
        self._message = message

    def checked(self) -> StoredArray:
        raise FileNotFoundError(self._message)


def members(
    group: h5py.Group, prefix: str = "", above: tuple[h5py.Group, ...] = ()
) -> Iterator[tuple[str, h5py.Dataset | h5py.ExternalLink]]:
    """Yield each data set and each link to a missing file. Links back to a parent are passed by."""
    for name in group:
        try:
            node = group.get(name)
        except (OSError, RuntimeError):  # links that lead in a circle
            continue
        if isinstance(node, h5py.Group):
            if node not in (group, *above):
                yield from members(node, f"{prefix}{name}/", (group, *above))
        elif isinstance(node, h5py.Dataset):
            if node.shape is not None:
                yield prefix + name, node
        elif node is None and isinstance(link := group.get(name, getlink=True), h5py.ExternalLink):
            yield prefix + name, link


def open_hdf5(path: Path) -> dict[str, StoredArray]:
    """Return the file's arrays of numbers."""
    arrays: dict[str, StoredArray] = {}
    with h5py.File(path, "r") as file:
        for name, node in members(file):
            if isinstance(node, h5py.ExternalLink):
                message = (
                    f"{path}: {name} links to {node.path} in {node.filename}, which is missing"
                )
                arrays[name.replace("/", ".")] = BrokenLink(message)
            elif node.dtype.kind in "biufc":
                arrays[name.replace("/", ".")] = Hdf5Array(path, name, node)
    return arrays
