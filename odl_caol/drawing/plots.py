"""Pictures of filters and images."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from odl_caol.checking.values import finite
from odl_caol.drawing.windows import preview_window
from odl_caol.kernels.arrays import to_numpy
from odl_caol.storage.files import PathLike, atomic_write

PANEL_INCHES = 3.0
WIDEST_BAND = 4  # usual steps between angles; a wider step is a gap


def _mosaic(filters: Any) -> NDArray:
    """Return 2-D filters side by side, each scaled to [-1, 1], with NaN between them."""
    kernels = finite("kernels", to_numpy(getattr(filters, "kernels", filters))).real
    if kernels.ndim != 3:
        raise ValueError(f"a mosaic needs 2-D filters, got the shape {kernels.shape[1:]}")
    across = math.ceil(math.sqrt(len(kernels)))
    height, width = (size + 1 for size in kernels.shape[1:])
    mosaic = np.full((math.ceil(len(kernels) / across) * height - 1, across * width - 1), np.nan)
    for index, kernel in enumerate(kernels):
        top, left = index // across * height, index % across * width
        mosaic[top : top + height - 1, left : left + width - 1] = kernel / (
            np.abs(kernel).max() or 1
        )
    return np.pad(mosaic, 1, constant_values=np.nan)


def draw_filters(axis: Axes, filters: Any, title: str = "") -> None:
    """Draw 2-D filters on Matplotlib axes, each scaled to its own peak, with blue between them."""
    axis.imshow(_mosaic(filters), colormaps["gray"].with_extremes(bad="#6f9cc4"), vmin=-1, vmax=1)
    axis.set_title(title)
    axis.set_axis_off()


def plot_filters(kernels: NDArray, title: str) -> Figure:
    """Return a figure of 2-D filters."""
    figure = Figure((4.5, 4.7), layout="constrained")
    draw_filters(figure.subplots(), kernels, title)
    return figure


def plot_pictures(pictures: Mapping[str, tuple[NDArray, str | float]], unit: str) -> Figure:
    """Draw titled pictures in one window, each with its aspect."""
    figure = Figure((4.2 * len(pictures) + 1, 4.2), layout="constrained")
    values = np.concatenate([one.ravel() for one, _ in pictures.values()]).astype(float)
    low, high = preview_window(np.append(values[np.isfinite(values)], 0))
    axes = figure.subplots(1, len(pictures), squeeze=False)[0]
    for axis, (title, (picture, aspect)) in zip(axes, pictures.items(), strict=True):
        shown = axis.imshow(picture, cmap="gray", vmin=low, vmax=high, aspect=aspect)
        axis.set_title(title)
    figure.colorbar(shown, ax=axes, label=unit, shrink=0.8)
    return figure


def plot_views(sinogram: NDArray, projection: NDArray, unit: str) -> Figure:
    """Draw a scan's middle ``sinogram``, and its first ``projection`` if that has several rows."""
    pictures = {"The middle row's views": (sinogram, "auto")}
    if len(projection) > 1:
        pictures["The first view"] = projection, "auto"
    return plot_pictures(pictures, unit)


def plot_image(image: NDArray, aspect: float | None) -> Figure:
    """Draw a picture or a volume's middle slice; given its voxels' ``aspect``, upright cuts too."""
    if image.ndim == 2 or len(image) == 1:
        return plot_pictures({"The image": (image.reshape(image.shape[-2:]), 1.0)}, "1/mm")
    count, rows, columns = image.shape
    pictures = {f"Slice {count // 2}": (image[count // 2], 1.0)}
    if aspect:
        pictures[f"Row {rows // 2}"] = image[:, rows // 2], aspect
        pictures[f"Column {columns // 2}"] = image[:, ::-1, columns // 2], aspect
    return plot_pictures(pictures, "1/mm")


def plot_panels(rows: Sequence[tuple[Mapping[str, NDArray], tuple[float, float], str]]) -> Figure:
    """Draw rows of pictures. A row is its titled pictures, their window, and its unit."""
    columns = max(len(pictures) for pictures, _, _ in rows)
    figure = Figure(
        (PANEL_INCHES * columns + 1, (PANEL_INCHES + 0.3) * len(rows)), layout="constrained"
    )
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for axes, (pictures, (low, high), unit) in zip(grid, rows, strict=True):
        for axis in axes:
            axis.set_axis_off()
        for axis, (title, picture) in zip(
            axes[columns - len(pictures) :], pictures.items(), strict=True
        ):
            shown = axis.imshow(picture, cmap="gray", vmin=low, vmax=high)
            axis.set_title(title, parse_math=False)
        figure.colorbar(shown, ax=axes, label=unit, shrink=0.85, pad=0.01)
    return figure


def _bands(sinogram: NDArray, degrees: NDArray) -> tuple[NDArray, NDArray]:
    """Return the edges of bands by rising angle, and a view for each; NaN where there is none.

    ``degrees`` are the angles of the ``sinogram``'s views. Further turns are laid over the first.
    """
    if np.ptp(degrees) > 360:
        degrees = degrees.min() + (degrees - degrees.min()) % 360
    degrees, order = np.unique(degrees, return_index=True)
    steps = np.diff(degrees)
    usual = float(np.median(steps)) if len(steps) else 1.0
    reach = np.where(steps > WIDEST_BAND * usual, usual, steps) / 2
    edges = np.column_stack([degrees - np.r_[usual / 2, reach], degrees + np.r_[reach, usual / 2]])
    bands = np.full((2 * len(order) - 1, sinogram.shape[1]), np.nan, np.float32)
    bands[::2] = sinogram[order]
    return edges.ravel(), bands


def plot_look(
    projection: NDArray,
    sinogram: NDArray,
    degrees: NDArray | None,
    image: NDArray,
    window: tuple[float, float],
) -> Figure:
    """Draw a projection as it is stored, a sinogram, and an image in 1/mm; then 3-D axes to fill.

    The sinogram's views are drawn at their ``degrees``. Without those they are counted.
    """
    figure = Figure((12, 10), layout="constrained")
    first, second, third = (figure.add_subplot(2, 2, place) for place in (1, 2, 3))
    figure.add_subplot(2, 2, 4, projection="3d")
    edges = np.arange(len(sinogram) + 1) - 0.5
    bands = sinogram
    if degrees is not None:
        edges, bands = _bands(sinogram, degrees)
    if len(projection) < 8:
        first.plot(projection.T, linewidth=0.8)
    else:
        figure.colorbar(first.imshow(projection, cmap="gray"), shrink=0.8)
    first.set(title="The first projection, as stored", xlabel="cell")
    low, high = np.quantile(sinogram, [0.001, 0.999])
    cells = np.arange(sinogram.shape[1] + 1) - 0.5
    shown = second.pcolormesh(
        cells, edges, bands, cmap="gray", vmin=low, vmax=high, rasterized=True
    )
    second.set(
        title="The middle sinogram", xlabel="cell", ylabel="view" if degrees is None else "degrees"
    )
    second.invert_yaxis()
    figure.colorbar(shown, label="line integral", shrink=0.8)
    figure.colorbar(
        third.imshow(image, cmap="gray", vmin=window[0], vmax=window[1]), label="1/mm", shrink=0.8
    )
    third.set_title(
        "A quick, binned middle slice" if degrees is None else "Its FBP, with corrections"
    )
    third.set_axis_off()
    return figure


def save_figure(path: PathLike, figure: Figure) -> None:
    """Write a figure atomically, in the format of the suffix."""
    with atomic_write(path) as (draft,):
        figure.savefig(draft, dpi=130)
