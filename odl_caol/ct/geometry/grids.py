"""Image grids, and the one conversion between pictures and ODL's arrays."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from odl_caol._checks import positive
from odl_caol._spaces import Device, Element, Space, array_of, device_name, element_of
from odl_caol.kernels.arrays import to_numpy
from odl_caol.operators.resampling import area_resample

UNBLURRING_STEPS = 6


@dataclass(frozen=True)
class Layers:
    """The slices of a volume, from the top down. ``centre`` is the z of their middle, in mm."""

    count: int
    thickness: float
    centre: float = 0.0

    @property
    def top(self) -> float:
        """The z of the first slice's upper face."""
        return self.centre + self.count * self.thickness / 2

    @property
    def bottom(self) -> float:
        """The z of the last slice's lower face."""
        return self.centre - self.count * self.thickness / 2

    def part(self, first: int, stop: int) -> "Layers":
        """Return these slices, which may lie beyond the present ones."""
        return Layers(stop - first, self.thickness, self.top - (first + stop) * self.thickness / 2)


@dataclass(frozen=True)
class Grid:
    """Square pixels around the rotation axis; with ``layers``, in each slice of a volume."""

    shape: tuple[int, ...]
    pixel_size: float
    layers: Layers | None = None

    @property
    def size(self) -> int:
        """The number of pixels or voxels."""
        return math.prod(self.shape) * (self.layers.count if self.layers else 1)

    def refined(self, factor: float) -> "Grid":
        """Return a grid with pixels ``factor`` times smaller that covers this one."""
        shape = tuple(math.ceil(size * factor - 1e-9) for size in self.shape)
        return Grid(shape, self.pixel_size / factor, self.layers)

    def space(self, device: Device | None = None) -> Space:
        """Return the ODL space, in single precision. That of a volume is always NumPy's."""
        if self.layers is None:
            return image_space(self.shape, self.pixel_size, device=device)
        layers, half = self.layers, np.array(self.shape[::-1]) * self.pixel_size / 2
        shape = *self.shape[::-1], layers.count
        return odl.uniform_discr([*-half, layers.bottom], [*half, layers.top], shape, "float32")

    def to_odl(self, picture: NDArray) -> NDArray:
        """Return a view of a picture or a volume, or of a bank's kernels, with ODL's axes."""
        return (
            to_xy(picture)
            if self.layers is None
            else np.moveaxis(to_xy(picture), -3, -1)[..., ::-1]
        )

    def from_odl(self, array: NDArray) -> NDArray:
        """Undo `to_odl`. A volume is not copied."""
        if self.layers is None:
            return from_xy(array)
        return np.rot90(np.moveaxis(array[..., ::-1], -1, -3), axes=(-2, -1))

    def resample(self, picture: NDArray, target: "Grid") -> NDArray:
        """Average a picture on this grid over the pixels of ``target``, in some of its slices."""
        if self.layers and target.layers:
            first = round((self.layers.top - target.layers.top) / self.layers.thickness)
            picture = picture[first : first + target.layers.count]
        if (target.shape, target.pixel_size) == (self.shape, self.pixel_size):
            return picture.copy()
        zoom = target.pixel_size / self.pixel_size
        if picture.ndim == 3:
            return np.array([area_resample(one, target.shape, zoom) for one in picture])
        return area_resample(picture, target.shape, zoom)

    def interpolate(self, picture: NDArray, target: "Grid") -> NDArray:
        """Return a picture on the finer ``target`` whose averages are nearly this one."""
        result = self.resample(picture, target)
        for _ in range(UNBLURRING_STEPS if target.pixel_size < self.pixel_size else 0):
            result += self.resample(picture - target.resample(result, self), target)
        return result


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
    library = {} if device is None else {"impl": "pytorch", "device": device_name(device)}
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
