"""One slice at several centres of rotation."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

PANEL_INCHES = 2.5
MARK = "#e8590c"


def _draw_series(part: Any, pictures: Mapping[float, NDArray], chosen: float | None) -> list[Any]:
    """Draw ``pictures`` in one window on ``part`` of a figure, and return their axes."""
    across = math.ceil(math.sqrt(len(pictures)))
    axes = part.subplots(math.ceil(len(pictures) / across), across, squeeze=False).ravel()
    low, high = np.quantile(list(pictures.values()), [0.005, 0.998])
    for axis in axes[len(pictures) :]:
        axis.set_axis_off()
    for axis, (centre, picture) in zip(axes, pictures.items(), strict=False):
        axis.imshow(picture, cmap="gray", vmin=low, vmax=high, extent=(0, 1, 1, 0), aspect="auto")
        axis.set(
            xticks=[], yticks=[], title=f"{centre:g}", box_aspect=len(picture) / len(picture.T)
        )
        if centre == chosen:
            axis.set_title(f'{centre:g} ("auto")', color=MARK, weight="bold")
            axis.spines[:].set(color=MARK, linewidth=4)
    return list(axes[: len(pictures)])


def plot_centres(
    slices: Mapping[float, NDArray],
    details: Mapping[float, NDArray],
    box: tuple[float, float, float, float],
    chosen: float | None,
) -> Figure:
    """Draw ``slices`` and their ``details`` by their centres, and frame the ``chosen`` one.

    ``box`` is the details' left, top, width and height, as shares of a slice's sides.
    """
    across = math.ceil(math.sqrt(len(slices)))
    height = (PANEL_INCHES + 0.3) * math.ceil(len(slices) / across) + 0.4
    figure = Figure((2 * PANEL_INCHES * across + 0.5, height), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, wspace=0.03)[0]
    left.suptitle("The slice at each detector_offset")
    right.suptitle("The square in it")
    for axis in _draw_series(left, slices, chosen):
        axis.add_patch(Rectangle(box[:2], *box[2:], fill=False, color="#6f9cc4"))
    _draw_series(right, details, chosen)
    return figure
