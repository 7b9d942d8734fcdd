"""Reading pictures: single ones, and sets to train on."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol._checks import finite, one_of, optional_module
from odl_caol._files import PathLike, existing_file, reading
from odl_caol.ct.units import HU
from odl_caol.io.arrays import choose_key, file_format, natural_order, open_arrays, read_array

GREY = np.array([0.2989, 0.5870, 0.1140])
UNITS = ("auto", "1/mm", "hu")
# No material attenuates this much a mm, and water is 1000 HU.
SMALLEST_PEAK_IN_HU = 20
_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".dcm")
_MM_PER_UNIT = {"mm": 1.0, "cm": 10.0, "um": 1e-3, "micron": 1e-3, "\\u00B5m": 1e-3, "nm": 1e-6}


@dataclass(frozen=True, eq=False)
class Picture:
    """An image file's content: ``(rows, columns)``, or ``(slices, rows, columns)``.

    ``pixel_size`` is in mm, if the file gives it. ``white`` is the full scale of an integer PNG,
    JPEG or TIFF, and otherwise 1. CT values from DICOM are converted to 1/mm.
    """

    pixels: NDArray
    pixel_size: float | None = None
    white: float = 1.0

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


def _grey(pixels: NDArray) -> NDArray:
    return pixels[..., :3] @ GREY if pixels.shape[-1] >= 3 else pixels[..., 0]


def _white(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind == "u" else 1.0


def _read_photo(path: Path) -> Picture:
    from PIL import Image, ImageOps

    with Image.open(path) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I"):
            return Picture(np.array(image), white=65535.0)
        grey = image.mode in ("1", "L", "LA")
        pixels = np.array(image.convert("L" if grey else "RGB"))
    return Picture(pixels if grey else _grey(pixels), white=255.0)


def _read_tiff(path: Path) -> Picture:
    import tifffile

    stored = read_array(path)
    with tifffile.TiffFile(path) as file:
        page, axes = file.pages.first, file.series[0].axes
        unit = (file.imagej_metadata or {}).get("unit", "cm" if page.resolutionunit == 3 else None)
        pixels = stored
        if "S" in axes:
            pixels = _grey(np.moveaxis(stored, axes.index("S") - len(axes), -1))
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and stored.dtype.kind == "u":
            pixels = _white(stored.dtype) - pixels
        size = _MM_PER_UNIT[unit] / page.resolution[0] if unit in _MM_PER_UNIT else None
    return Picture(pixels, size, _white(stored.dtype))


def _read_container(path: Path, key: str | None, kind: str) -> Picture:
    pixels = read_array(path, key)
    if pixels.ndim == 3 and pixels.shape[-1] in (3, 4) and pixels.dtype == np.uint8:
        return Picture(_grey(pixels), white=255.0)
    if pixels.ndim == 3 and kind.startswith("MATLAB"):
        pixels = np.moveaxis(pixels, -1, 0)
    with open_arrays(path) as arrays:
        size = float(np.ravel(arrays["pixel_size"])[0]) if "pixel_size" in arrays else None
    return Picture(pixels, size)


def read_picture(path: PathLike, key: str | None = None) -> Picture:
    """Read PNG, JPEG, TIFF, DICOM, .npy, .npz, MATLAB or HDF5. Colour becomes grey.

    The slices of a MATLAB stack lie along its last axis, those of any other along the first.
    """
    path = existing_file(path)
    kind = file_format(path)
    if kind is None:
        raise ValueError(f"{path}: is no PNG, JPEG, TIFF, DICOM, NumPy, MATLAB or HDF5 file")
    with reading(path, kind):
        if kind == "DICOM":
            from odl_caol.io.dicom import read_dicom

            values, size, colour = read_dicom(path)
            picture = Picture(_grey(values), size, 255.0) if colour else Picture(values, size)
        elif kind in ("PNG", "JPEG"):
            picture = _read_photo(path)
        else:
            picture = _read_tiff(path) if kind == "TIFF" else _read_container(path, key, kind)
    pixels = finite(f"{path}:", picture.pixels, real=True)
    while pixels.ndim > 2 and 1 in pixels.shape:
        pixels = pixels.squeeze(pixels.shape.index(1))
    if pixels.ndim not in (2, 3) or pixels.size == 0:
        raise ValueError(
            f"{path}: is no 2-D image or stack of them, but has the shape {pixels.shape}"
        )
    return Picture(pixels, picture.pixel_size, picture.white)


def _is_picture(path: Path) -> bool:
    kind = file_format(path)
    if kind == "DICOM":
        from odl_caol.io.dicom import has_pixels

        with reading(path, kind):
            return has_pixels(path)
    # A damaged picture is an error, not a stray file.
    return kind in ("PNG", "JPEG", "TIFF", ".npy") or path.suffix.lower() in _PICTURE_SUFFIXES


def picture_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Return the given files and the pictures below the given folders; warn once of stray files."""
    files, strays = [], []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.is_dir():
            files.append(existing_file(path))
            continue
        found = [
            one
            for one in sorted(path.rglob("*"), key=natural_order)
            if one.is_file()
            and not any(part.startswith(".") for part in one.relative_to(path).parts)
        ]
        pictures = list(filter(_is_picture, found))
        if not pictures:
            raise ValueError(f"{path}: holds no PNG, JPEG, TIFF, DICOM or .npy image")
        files += pictures
        strays += [one.name for one in sorted(set(found) - set(pictures))]
    if strays:
        listed = ", ".join(strays[:5]) + (", ..." if len(strays) > 5 else "")
        warnings.warn(f"skipped {len(strays)} file(s) that are no images: {listed}", stacklevel=2)
    return files


def load_images(
    paths: PathLike | Iterable[PathLike],
    *,
    key: str | None = None,
    remove_mean: bool = False,
    dtype: Any = np.float32,
) -> list[NDArray]:
    """Return the 2-D images in files and folders, for `learn_filters`.

    Integer PNG, JPEG and TIFF are scaled to [0, 1], DICOM CT to 1/mm, and the rest is as stored.
    """
    images = []
    for path in picture_files(paths):
        picture = read_picture(path, key)
        for image in picture.pixels.reshape(-1, *picture.pixels.shape[-2:]) / picture.white:
            images.append((image - image.mean() if remove_mean else image).astype(dtype))
    return images


@contextmanager
def open_stack(path: PathLike, key: str | None = None) -> Iterator[Any]:
    """Yield a 3-D .npy, HDF5 or Zarr array of floats without reading it; else None."""
    path = Path(path)
    if path.is_dir() and path.suffix == ".zarr":
        with reading(path, "Zarr"):
            stack = optional_module("zarr", extra="dask").open_array(path, path=key or "", mode="r")
        yield stack
    elif path.is_file() and file_format(path) in (".npy", "HDF5"):
        with open_arrays(path) as arrays:
            stack = arrays[choose_key(path, arrays, key)]
            is_stack = stack.ndim == 3 and min(stack.shape) > 1 and stack.dtype.kind == "f"
            yield stack if is_stack else None
    else:
        yield None
