"""One file as a grey picture, or a stack of them."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import finite, one_of
from odl_caol.ct.units import HU
from odl_caol.io.readers.arrays import choose_key, open_arrays
from odl_caol.io.readers.formats import file_format
from odl_caol.io.readers.photo import grey
from odl_caol.machine.memory import fits_in_memory
from odl_caol.storage.arrays import StoredArray
from odl_caol.storage.files import PathLike

UNITS = ("auto", "1/mm", "hu")
# No material attenuates this much a mm, and water is 1000 HU.
SMALLEST_PEAK_IN_HU = 20
# Formats whose axes have no fixed meaning.
CONTAINERS = (".npy", ".npz", "HDF5", "Zarr", "MATLAB", "MATLAB v7.3")


@dataclass(frozen=True, eq=False)
class Picture:
    """An image file's content: ``(rows, columns)``, or ``(slices, rows, columns)``.

    ``pixel_size`` is in mm, if the file gives it; so is ``slice_spacing``, for a DICOM series.
    ``white`` is the full scale of an integer PNG, JPEG or TIFF, and otherwise 1. CT values from
    DICOM are converted to 1/mm.
    """

    pixels: NDArray
    pixel_size: float | None = None
    white: float = 1.0
    slice_spacing: float | None = None

    def attenuation(self, units: str = "auto") -> NDArray:
        """Return the values in 1/mm. ``"auto"`` takes a peak above 20 for Hounsfield units.

        Those are modified (air is 0), unless air reads about -1000.
        """
        if one_of("units", units, UNITS) == "auto":
            units = (
                "hu"
                if self.pixels.max() > SMALLEST_PEAK_IN_HU or self.pixels.min() < -500
                else "1/mm"
            )
        if units == "1/mm":
            return self.pixels
        air_is_negative = np.quantile(self.pixels, 0.05) < -800
        return ((self.pixels + 1000).clip(0) if air_is_negative else self.pixels) * HU


def full_scale(dtype: np.dtype) -> float:
    """Return the value of white in a TIFF file of this type."""
    return float(np.iinfo(dtype).max) if dtype.kind in "ui" else 1.0


def is_colour(array: StoredArray) -> bool:
    """Return whether a container's array is one RGB picture, and no stack of narrow ones."""
    channels = array.ndim == 3 and array.shape[-1] in (3, 4)
    return channels and (array.dtype == np.uint8 or min(array.shape[:2]) > 8)


def _tiff_pixels(array: StoredArray) -> tuple[NDArray, float]:
    pixels, white, kind = np.asarray(array), full_scale(array.dtype), array.attrs["photometric"]
    if (palette := array.attrs["palette"]) is not None:
        colours = np.transpose(cast(NDArray, palette))
        # Some writers store 8-bit colours as they are, and others times 256 or 257.
        colours = colours if colours.max() < 256 else colours >> 8
        return grey(colours[pixels.astype(np.intp)]), 255.0
    if (axis := array.attrs["colour_axis"]) is not None:
        pixels = np.moveaxis(pixels, cast(int, axis), -1)
        if kind == "SEPARATED" and pixels.shape[-1] >= 4:  # CMYK: inks, which take light away
            pixels = (white - pixels[..., :3]) * (1 - pixels[..., 3:4] / white)
        pixels = grey(pixels)
    return white - pixels if kind == "MINISWHITE" and array.dtype.kind in "ub" else pixels, white


def _container_pixels(path: Path, array: StoredArray, kind: str) -> tuple[NDArray, float]:
    pixels, matlab = np.asarray(array), kind.startswith("MATLAB")
    if is_colour(array) and (array.dtype == np.uint8 or not matlab):
        return grey(pixels), 255.0 if array.dtype == np.uint8 else 1.0
    if pixels.ndim == 3 and matlab:
        return np.moveaxis(pixels, -1, 0), 1.0
    check_slice_axis(path, array)
    return pixels, 1.0


def check_slice_axis(path: Path, array: StoredArray) -> None:
    """Warn of a stack that seems to have its slices along the last axis."""
    if array.ndim == 3 and 1 < array.shape[2] < min(array.shape[:2]) / 3:
        warnings.warn(
            f"{path}: is read as {len(array)} images of {array.shape[1]} x {array.shape[2]}. "
            "If its slices lie along the last axis, move that axis to the front.",
            stacklevel=3,
        )


def read_picture(path: PathLike, key: str | None = None) -> Picture:
    """Read an image file of any format that `read_array` takes. Colour becomes grey.

    The slices of a MATLAB stack lie along its last axis, those of any other along the first. The
    further axes of an ImageJ hyperstack or a NIfTI series count as more slices.
    """
    path, arrays = Path(path), open_arrays(path)
    array, kind = arrays[choose_key(path, arrays, key)].checked(), str(file_format(path))
    fits_in_memory(f"reading {path}", array.size * (array.dtype.itemsize + 8))
    size = array.attrs.get("pixel_size")
    if kind in CONTAINERS:
        pixels, white = _container_pixels(path, array, kind)
        size = np.ravel(arrays["pixel_size"])[0] if "pixel_size" in arrays else size
    elif kind == "TIFF":
        pixels, white = _tiff_pixels(array)
    else:
        pixels, white = np.asarray(array), cast(float, array.attrs.get("white", 1.0))
    pixels = finite(f"{path}:", pixels, real=True)
    while pixels.ndim > 2 and 1 in pixels.shape:
        pixels = pixels.squeeze(pixels.shape.index(1))
    if pixels.ndim > 3 and kind not in CONTAINERS:
        pixels = pixels.reshape(-1, *pixels.shape[-2:])
    if pixels.ndim not in (2, 3) or pixels.size == 0:
        raise ValueError(
            f"{path}: is no 2-D image or stack of them, but has the shape {pixels.shape}"
        )
    return Picture(pixels, float(size) if isinstance(size, float | np.number) else None, white)
