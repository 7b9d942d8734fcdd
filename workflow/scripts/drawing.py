"""What the figures share."""

from typing import Any

import matplotlib
from matplotlib.figure import Figure

COLUMN, PAGE = 3.5, 7.16  # inches


def use_style(job: Any) -> None:
    matplotlib.rc_file(job.input.style)


def save(job: Any, figure: Figure) -> None:
    """Write the PNG and the PDF, without a date, so that equal figures are equal files."""
    png, pdf = job.output[:2]
    figure.savefig(png)
    figure.savefig(pdf, metadata={"CreationDate": None})
