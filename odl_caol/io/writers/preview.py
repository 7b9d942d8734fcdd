"""PNG previews."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from odl_caol.io.writers.volume import Volume


def preview_window(image: NDArray) -> tuple[float, float]:
    """Return the values that a preview shows as black and as white."""
    low, high = np.quantile(image, [0.001, 0.999]).tolist()
    return min(low, 0.0), high if high > min(low, 0.0) else low + 1


def write(path: Path, volume: Volume) -> None:
    """Write the middle slice in 8 bits."""
    image = volume.pictures[len(volume.pictures) // 2]
    grey = np.interp(image, preview_window(image), (0, 255)).round().astype(np.uint8)
    Image.fromarray(grey).save(path, "PNG")
