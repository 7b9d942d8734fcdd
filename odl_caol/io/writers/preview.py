"""PNG previews."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from odl_caol.drawing.windows import preview_window
from odl_caol.io.writers.volume import Volume

GAP, BORDER = 4, 64  # pixels between the cuts, and the grey around them


def _three_cuts(volume: Volume) -> NDArray:
    """Return the middle slice, and beside it the upright cuts along x and y, all to scale."""
    count, rows, columns = volume.pictures.shape
    upright = np.array(
        [np.r_[one[rows // 2], [np.nan] * GAP, one[::-1, columns // 2]] for one in volume]
    )
    height = min(
        max(1, round(count * volume.slice_spacing / volume.pixel_size)), 8 * max(rows, count)
    )
    upright = upright[((np.arange(height) + 0.5) * count / height).astype(int)]
    sheet = np.full((max(rows, height), columns + GAP + upright.shape[1]), np.nan)
    for cut, left in ((volume.pictures[count // 2], 0), (upright, columns + GAP)):
        top = (len(sheet) - len(cut)) // 2
        sheet[top : top + len(cut), left : left + cut.shape[1]] = cut
    return sheet


def write(path: Path, volume: Volume) -> None:
    """Write the middle slice, or three cuts if the slices' spacing is known.

    It has the volume's levels, or else 8 bits in a window of its own.
    """
    count = len(volume.pictures)
    is_volume = count > 1 and "slice_spacing" in volume.settings
    image = _three_cuts(replace(volume, levels=None)) if is_volume else volume.pictures[count // 2]
    if levels := volume.levels:
        border = levels.low + (levels.high - levels.low) * BORDER / 255
        Image.fromarray(levels.nearest(np.nan_to_num(image, nan=border))).save(path, "PNG")
        return
    grey = np.interp(image, preview_window(image[np.isfinite(image)]), (0, 255))
    Image.fromarray(np.nan_to_num(grey, nan=BORDER).round().astype(np.uint8)).save(path, "PNG")
