"""The figures by which scans, scanners, banks and results show themselves."""

from functools import singledispatch

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.data.source import SLICE, VIEW
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.loading.lazy import LazyScan
from odl_caol.ct.run.result import Reconstruction
from odl_caol.filters.bank import FilterBank
from odl_caol.io.geometry_plot import draw_geometry
from odl_caol.io.plots import draw_filters
from odl_caol.io.writers.preview import preview_window

MOST_VIEWS = 512  # that are read for a sinogram


@singledispatch
def figure_of(thing: object) -> Figure:
    """Return the figure of one of them."""
    raise TypeError(f"{type(thing).__name__} has no figure")


def _pictures(pictures: dict[str, tuple[NDArray, str | float]], unit: str) -> Figure:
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


def _views(sinogram: NDArray, projection: NDArray, unit: str) -> Figure:
    pictures: dict[str, tuple[NDArray, str | float]] = {
        "The middle row's views": (sinogram, "auto")
    }
    return _pictures(
        pictures | {"The first view": (projection, "auto")} if len(projection) > 1 else pictures,
        unit,
    )


@figure_of.register
def _(scan: Slab) -> Figure:
    rays = scan.stacked().sinogram
    return _views(rays[len(rays) // 2, scan.geometry.view_order()], rays[:, 0], "line integral")


@figure_of.register
def _(scan: LazyScan) -> Figure:
    values = scan.source.values
    views = values.take(VIEW, slice(None, None, -(-values.shape[VIEW] // MOST_VIEWS)))
    middle = np.asarray(views.take(SLICE, len(values) // 2))[0]
    return _views(middle, values[:, 0], f"{scan.source.kind}, as stored")


@figure_of.register
def _(geometry: ScanGeometry) -> Figure:
    figure = Figure((5.5, 5), layout="constrained")
    draw_geometry(figure.add_subplot(projection="3d"), geometry, getattr(geometry, "rows", 1))
    return figure


@figure_of.register
def _(bank: FilterBank) -> Figure:
    figure, kernels = Figure((4.5, 4.7), layout="constrained"), bank.kernels
    # A filter of more axes is drawn as its planes, one below the other.
    draw_filters(figure.subplots(), kernels.reshape(len(bank), -1, kernels.shape[-1]), repr(bank))
    return figure


@figure_of.register
def _(result: Reconstruction) -> Figure:
    image = result.image
    if image.ndim == 2 or len(image) == 1:
        return _pictures({"The image": (image.reshape(image.shape[-2:]), 1.0)}, "1/mm")
    count, rows, columns = image.shape
    pictures: dict[str, tuple[NDArray, str | float]] = {
        f"Slice {count // 2}": (image[count // 2], 1.0)
    }
    if spacing := result.settings.get("slice_spacing"):
        pictures[f"Row {rows // 2}"] = image[:, rows // 2], spacing / result.pixel_size
        pictures[f"Column {columns // 2}"] = (
            image[:, ::-1, columns // 2],
            spacing / result.pixel_size,
        )
    return _pictures(pictures, "1/mm")
