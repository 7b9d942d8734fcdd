"""The image that a scan file's table ``[image]`` asks for."""

from pathlib import Path
from typing import Any

import numpy as np

from odl_caol.io.scans import schema
from odl_caol.io.scans.paths import open_entry


def image_arguments(folder: Path, wanted: schema.Image) -> dict[str, Any]:
    """Return the arguments of `Scan` for the ``wanted`` image of a scan file in ``folder``."""
    mask = wanted.support and np.asarray(open_entry(folder, "image.support", wanted.support))
    return {
        "image_shape": wanted.size,
        "pixel_size": wanted.pixel_size,
        "image_center": wanted.center,
        "image_slices": wanted.slices,
        "slice_thickness": wanted.slice_thickness,
        "nonnegative": wanted.nonnegative,
        "maximum": wanted.maximum,
        "support": mask,
        "water": wanted.water,
    }
