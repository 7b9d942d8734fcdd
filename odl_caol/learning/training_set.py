"""The training images, as something whose per-image results can be added up."""

import math
import operator
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import finite, floating, optional_module
from odl_caol.filters.bank import check_fit
from odl_caol.kernels.arrays import Array, is_tensor, to_numpy
from odl_caol.kernels.codes import CodeMap, Sweep
from odl_caol.kernels.runtime import split_range, thread_count, thread_map
from odl_caol.kernels.sweeps import convolve, sweep
from odl_caol.spaces.elements import array_of

SHARD_BYTES = 64e6
PARTIAL_SUMS = 64


def _dtype(image: Any) -> np.dtype:
    sample = to_numpy(image.new_zeros(1)) if is_tensor(image) else np.zeros(1, image.dtype)
    return floating("images", sample).dtype


def _load(image: Any, dtype: np.dtype) -> Array:
    if is_tensor(image):
        return image.detach().to(getattr(sys.modules["torch"], dtype.name))
    image = image.compute() if hasattr(image, "dask") else image
    if np.ma.is_masked(image):
        return np.ma.array(_load(image.filled(0), dtype), mask=image.mask)
    return np.asarray(image, dtype, order="C")


def usable_patches(image: Array, filter_shape: tuple[int, ...], boundary: str) -> NDArray | None:
    """Return 1 where a filter covers no masked pixel, and else 0; or None if none is masked."""
    if not np.ma.isMaskedArray(image):
        return None
    covered = convolve(image.mask.astype(np.float32), np.ones((1, *filter_shape)), boundary)[0]
    return (covered == 0).astype(image.real.dtype)


def sweep_usable(
    image: Array, kernels: NDArray, boundary: str, want: tuple[str, ...], code_map: CodeMap
) -> Sweep:
    """Return the `sweep` of a training image, in which only its `usable_patches` have codes."""
    usable = usable_patches(image, kernels.shape[1:], boundary)
    if usable is not None:
        image, code_map = image.data, replace(code_map, pixel_weights=usable)
    return sweep(image, kernels, boundary, want, code_map)


def _shard_sum(function: Callable[[Array], Any], dtype: np.dtype, images: Any) -> Any:
    """Add up ``function`` over images, each read only when its turn comes."""

    def run(span: tuple[int, int]) -> Any:
        return reduce(operator.add, (function(_load(images[i], dtype)) for i in range(*span)))

    count = images.shape[0] if hasattr(images, "shape") else len(images)  # Zarr has no len
    spans = split_range(count, PARTIAL_SUMS)
    # With few images, the threads are better spent within each.
    mapper = thread_map if count >= 2 * thread_count() else map
    return reduce(operator.add, mapper(run, spans))


def _census(filter_shape: tuple[int, ...], boundary: str, image: Array) -> NDArray:
    """Return whether an image holds NaN or infinity, and how many patches its mask takes."""
    is_finite = image.isfinite() if is_tensor(image) else np.isfinite(to_numpy(image))
    usable = usable_patches(image, filter_shape, boundary)
    return np.array([not is_finite.all(), 0 if usable is None else np.sum(usable == 0)])


class TrainingSet:
    """Images in a list or along the first axis of any array, in memory or not.

    A memory map, an HDF5 or Zarr data set is read image by image. A Dask array, or any set if
    ``scheduler`` is given, is cut into shards whose sums Dask computes. A masked array stays one,
    with zeros under its mask.
    """

    def __init__(
        self, images: Any, filter_shape: tuple[int, ...], boundary: str, scheduler: Any = None
    ) -> None:
        self.filter_shape, self.boundary = filter_shape, boundary
        if hasattr(images, "space"):
            images = array_of(images)
        if hasattr(images, "shape") and len(images.shape) == len(filter_shape):
            images = [images]
        if hasattr(images, "shape"):
            self.shapes = [tuple(images.shape[1:])] * images.shape[0] if images.shape else []
            dtypes = [_dtype(images)]
            self._images: Any = images
        else:
            self._images = [
                image if hasattr(image, "chunks") or np.ma.isMaskedArray(image) else array_of(image)
                for image in images
            ]
            self.shapes = [tuple(image.shape) for image in self._images]
            dtypes = [_dtype(image) for image in self._images]
        if not self.shapes:
            raise ValueError("images holds no image")
        for shape in dict.fromkeys(self.shapes):
            check_fit(filter_shape, shape, boundary)
        self.dtype = np.result_type(*set(dtypes))
        self.pixels = sum(math.prod(shape) for shape in self.shapes)
        self._scheduler = scheduler
        distributed = scheduler is not None or hasattr(images, "dask")
        self._shards = self._dask_shards() if distributed else None
        faulty, self.masked_patches = self.sum(partial(_census, filter_shape, boundary)).tolist()
        if faulty:
            for index, image in enumerate(self):
                finite(f"image {index}", to_numpy(image))
        if self.masked_patches == self.pixels:
            raise ValueError(
                f"the masks leave no whole patch of the shape {filter_shape}: take smaller filters"
            )

    def __len__(self) -> int:
        return len(self.shapes)

    def __iter__(self) -> Iterator[Array]:
        return (_load(self._images[index], self.dtype) for index in range(len(self)))

    def _dask_shards(self) -> list[Any]:
        dask = optional_module("dask", extra="dask")
        images = self._images
        size = self.pixels * self.dtype.itemsize
        spans = split_range(len(self), max(16, math.ceil(size / SHARD_BYTES)))
        if isinstance(images, list) or type(images) is np.ndarray:
            shards = [dask.delayed(images[a:b], traverse=False) for a, b in spans]
            # Sent once. The scheduler keeps the task, so a lost worker's shard is made again.
            return list(dask.persist(*shards, scheduler=self._scheduler))
        if not hasattr(images, "dask"):
            source = _on_disk(images)
            return [dask.delayed(_read_shard)(source, a, b) for a, b in spans]
        whole_images = images.rechunk(dict.fromkeys(range(1, images.ndim), -1))
        return list(whole_images.to_delayed().ravel())

    def sum(self, function: Callable[[Array], Any]) -> Any:
        """Return the sum of ``function(image)`` over the set, always added in the same order."""
        shard_sum = partial(_shard_sum, function, self.dtype)
        if self._shards is None:
            return shard_sum(self._images)
        dask = optional_module("dask", extra="dask")
        task = dask.delayed(shard_sum, name="shard-sum", pure=False)
        sums = dask.compute(*map(task, self._shards), scheduler=self._scheduler)
        return reduce(operator.add, sums)


def _open_hdf5(filename: str, name: str, span: slice) -> Any:
    import h5py

    with h5py.File(filename, "r") as file:
        return file[name][span]


def _open_memory_map(layout: dict[str, Any], span: slice) -> Any:
    return np.array(np.memmap(mode="r", **layout)[span])


def _on_disk(images: Any) -> Callable[[slice], Any]:
    """Return a reader that a worker can be sent, without the data and without open files."""
    if hasattr(images, "file") and hasattr(images, "name"):
        return partial(_open_hdf5, images.file.filename, images.name)
    if isinstance(images, np.memmap) and not isinstance(images.base, np.ndarray):
        layout = {key: getattr(images, key) for key in ("filename", "dtype", "offset", "shape")}
        return partial(_open_memory_map, {**layout, "order": "F" if np.isfortran(images) else "C"})
    return partial(operator.getitem, images)


def _read_shard(source: Callable[[slice], Any], start: int, stop: int) -> Any:
    return source(slice(start, stop))
