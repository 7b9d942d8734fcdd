"""The range of values that a picture shows."""

import numpy as np
from numpy.typing import NDArray


def preview_window(image: NDArray) -> tuple[float, float]:
    """Return the values that a preview shows as black and as white."""
    low, high = np.quantile(image, [0.001, 0.999]).tolist()
    return min(low, 0.0), high if high > min(low, 0.0) else low + 1
