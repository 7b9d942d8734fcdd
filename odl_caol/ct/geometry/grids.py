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
class Grid:
    """Square pixels around the rotation axis."""

    shape: tuple[int, ...]
    pixel_size: float

    def refined(self, factor: float) -> "Grid":
        """Return a grid with pixels ``factor`` times smaller that covers this one."""
        shape = tuple(math.ceil(size * factor - 1e-9) for size in self.shape)
        return Grid(shape, self.pixel_size / factor)

    def resample(self, picture: NDArray, target: "Grid") -> NDArray:
        """Average a picture on this grid over the pixels of ``target``."""
        return area_resample(picture, target.shape, target.pixel_size / self.pixel_size)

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
