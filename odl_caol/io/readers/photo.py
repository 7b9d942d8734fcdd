"""PNG, JPEG and BMP files."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from odl_caol.io.readers.whole import WholeArray
from odl_caol.storage.arrays import StoredArray

GREY = np.array([0.2989, 0.5870, 0.1140])


def grey(pixels: NDArray) -> NDArray:
    """Return the luminance of pixels whose last axis is RGB or grey, with or without opacity."""
    colour = pixels[..., :3] @ GREY if pixels.shape[-1] >= 3 else pixels[..., 0]
    if pixels.shape[-1] in (2, 4) and np.ptp(colour) == 0 and np.ptp(pixels[..., -1]) > 0:
        return pixels[..., -1]  # a drawing in one colour, which lies in its opacity alone
    return colour


def _values(path: Path) -> NDArray:
    with Image.open(path) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I") or image.mode in ("L", "1"):
            return np.array(image.convert("L") if image.mode == "1" else image)
        return grey(np.array(image.convert("LA" if image.mode == "LA" else "RGBA")))


def open_photo(path: Path) -> dict[str, StoredArray]:
    """Return the picture, upright and grey."""
    with Image.open(path) as image:
        deep, plain = image.mode.startswith("I"), image.mode in ("L", "1")
        turned = image.format == "JPEG" or "exif" in image.info
        turned = turned and image.getexif().get(0x0112, 1) > 4
        shape = image.size if turned else image.size[::-1]
    dtype = np.uint16 if deep else np.uint8 if plain else np.float64
    return {"": WholeArray(path, _values, shape, dtype, {"white": 65535.0 if deep else 255.0})}
