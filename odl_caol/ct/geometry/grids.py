"""Image grids, and the one conversion between pictures and ODL's arrays."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import odl
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.checking.values import positive
from odl_caol.kernels.arrays import Array, contiguous, to_numpy
from odl_caol.machine.devices import Device
from odl_caol.operators.resampling import area_resample, cubic_resample
from odl_caol.spaces.elements import Element, Space, array_of, element_of, library_of

UNBLURRING_STEPS = 6


@dataclass(frozen=True)
class ZGrid:
    """The slices of an image, from the top down. ``centre`` is the z of their middle, in mm."""

    count: int
    thickness: float
    centre: float = 0.0
    first: int = field(default=0, repr=False, compare=False)  # in the whole that it is a `part` of

    @property
    def top(self) -> float:
        """The z of the first slice's upper face."""
        return self.centre + self.count * self.thickness / 2

    @property
    def bottom(self) -> float:
        """The z of the last slice's lower face."""
        return self.centre - self.count * self.thickness / 2

    @property
    def heights(self) -> NDArray:
        """The z of each slice's middle."""
        return self.top - (np.arange(self.count) + 0.5) * self.thickness

    def part(self, first: int, stop: int) -> "ZGrid":
        """Return these slices, which may lie beyond the present ones."""
        centre = self.top - (first + stop) * self.thickness / 2
        return ZGrid(stop - first, self.thickness, centre, self.first + first)

    def covering(self, other: "ZGrid") -> "ZGrid":
        """Return these slices, and as many more as it takes to hold the other ones."""
        first, stop = ((self.top - z) / self.thickness for z in (other.top, other.bottom))
        return self.part(min(0, math.floor(first + 1e-6)), max(self.count, math.ceil(stop - 1e-6)))


ONE_SLICE = ZGrid(1, 1.0)


@dataclass(frozen=True)
class Grid:
    """Square pixels around ``center``, (x, y) in mm, in each slice. Its pictures are always 3-D."""

    shape: tuple[int, ...]
    pixel_size: float
    z_grid: ZGrid = ONE_SLICE
    center: tuple[float, float] = (0.0, 0.0)

    @property
    def is_slice(self) -> bool:
        """Whether it has a single slice."""
        return self.z_grid.count == 1

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape) * self.z_grid.count

    @property
    def bounds(self) -> NDArray:
        """The two ends along x, y and z."""
        half = np.array(self.shape[::-1]) * self.pixel_size / 2
        across = np.column_stack([self.center - half, self.center + half])
        return np.vstack([across, (self.z_grid.bottom, self.z_grid.top)])

    @property
    def edges(self) -> list[NDArray]:
        """Those of the slices, the rows and the columns, in mm along -z, -y and x."""
        rows, columns = ((np.arange(size + 1) - size / 2) * self.pixel_size for size in self.shape)
        slices = np.arange(self.z_grid.count + 1) * self.z_grid.thickness - self.z_grid.top
        return [slices, rows - self.center[1], columns + self.center[0]]

    @property
    def axes(self) -> tuple[NDArray, NDArray]:
        """The x of each column, and the y of each row."""
        y, x = ((np.arange(size) - (size - 1) / 2) * self.pixel_size for size in self.shape)
        return x + self.center[0], self.center[1] - y

    @property
    def corner_radius(self) -> float:
        """The distance of the farthest corner from the axis."""
        return math.hypot(*abs(self.bounds[:2]).max(axis=1))

    def refined(self, factor: float) -> "Grid":
        """Return a grid with pixels ``factor`` times smaller that covers this one."""
        shape = tuple(math.ceil(size * factor - 1e-9) for size in self.shape)
        return replace(self, shape=shape, pixel_size=self.pixel_size / factor)

    def space(self, device: Device | None = None, keeps_z: bool = False) -> Space:
        """Return the ODL space in single precision: [x, y, z], and [x, y] for a single slice."""
        axes = 2 if self.is_slice and not keeps_z else 3
        shape = (*self.shape[::-1], self.z_grid.count)[:axes]
        return odl.uniform_discr(*self.bounds[:axes].T, shape, "float32", **library_of(device))

    def to_odl(self, picture: Array) -> Array:
        """Return a picture, or a bank's kernels, with the axes of the `space`."""
        turned = array_namespace(picture).flip(picture, axis=(-3, -2)).swapaxes(-3, -1)
        return turned[..., 0] if self.is_slice else turned

    def from_odl(self, array: Array) -> Array:
        """Undo `to_odl`. A NumPy array is not copied."""
        turned = array.reshape(*array.shape[:2], -1).swapaxes(0, 2)
        return array_namespace(array).flip(turned, axis=(0, 1))

    def resample(self, picture: Array, target: "Grid") -> Array:
        """Average a picture on this grid over the pixels of ``target``, in some of its slices."""
        first = round((self.z_grid.top - target.z_grid.top) / self.z_grid.thickness)
        picture = picture[first : first + target.z_grid.count]
        if (target.shape, target.pixel_size) == (self.shape, self.pixel_size):
            return contiguous(1 * picture)
        return area_resample(picture, target.shape, target.pixel_size / self.pixel_size)

    def interpolate(self, picture: Array, target: "Grid") -> Array:
        """Return a picture on the finer ``target`` whose averages are nearly this one."""
        result = self.resample(picture, target)
        for _ in range(UNBLURRING_STEPS if target.pixel_size < self.pixel_size else 0):
            result += self.resample(picture - target.resample(result, self), target)
        return result

    def enlarge(self, picture: Array, target: "Grid") -> Array:
        """Return a picture on the finer ``target``, without the stairs of this grid's pixels."""
        return cubic_resample(picture, target.shape, target.pixel_size / self.pixel_size)


def circle_mask(shape: tuple[int, ...], radius: float | None = None) -> NDArray:
    """Return the pixels within ``radius`` of the centre; by default one less than half the size."""
    radius = min(shape) / 2 - 1 if radius is None else positive("radius", radius)
    rows, columns = (np.arange(size) - (size - 1) / 2 for size in shape)
    return np.hypot(rows[:, None], columns) <= radius


def image_space(
    shape: int | tuple[int, ...],
    pixel_size: float,
    dtype: Any = "float32",
    device: Device | None = None,
) -> Space:
    """Return the ODL space of pictures ``(rows, columns)`` centred on the rotation axis.

    With a ``device``, such as ``"cuda"`` or a ``torch.device``, it is a PyTorch space.
    """
    sizes = np.broadcast_to(shape, 2)[::-1]
    half = sizes * positive("pixel_size", pixel_size) / 2
    library = library_of(device)
    return odl.uniform_discr(-half, half, sizes.tolist(), dtype=np.dtype(dtype).name, **library)


def to_xy(pictures: NDArray) -> NDArray:
    """Turn the last two axes from [row, column] to ODL's [x, y]; also for a bank's kernels."""
    return np.rot90(pictures, -1, axes=(-2, -1))


def from_xy(arrays: NDArray) -> NDArray:
    """Undo `to_xy`."""
    return np.ascontiguousarray(np.rot90(arrays, 1, axes=(-2, -1)))


def to_element(space: Space, picture: NDArray) -> Element:
    """Return a picture, whose row 0 is the top, as an element of ``space``."""
    return element_of(space, to_xy(np.asarray(picture)).copy())


def to_picture(element: Element) -> NDArray:
    """Return an ODL element as a picture."""
    return from_xy(to_numpy(array_of(element)))
