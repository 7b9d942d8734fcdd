"""What the figures share."""

from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import odl_caol

COLUMN, PAGE = 3.5, 7.16  # inches


def use_style(job: Any) -> None:
    matplotlib.rc_file(job.input.style)


def show_filters(axis: Axes, filters: Any, title: str) -> None:
    axis.imshow(odl_caol.filter_mosaic(filters), vmin=-1, vmax=1)
    axis.set_title(title)
    axis.set_axis_off()


def save(job: Any, figure: Figure) -> None:
    """Write the PNG and the PDF, without a date, so that equal figures are equal files."""
    png, pdf = job.output
    figure.savefig(png)
    figure.savefig(pdf, metadata={"CreationDate": None})
