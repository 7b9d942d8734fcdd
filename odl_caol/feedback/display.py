"""What lets a scan, a scanner, a bank or a result show itself."""

import io
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = Any  # Matplotlib is slow to import, and most runs draw nothing

DPI = 90


def in_notebook() -> bool:
    """Return whether this is a Jupyter kernel."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def png_of(figure: Figure) -> bytes:
    """Return a figure as the bytes of a PNG file."""
    figure.savefig(file := io.BytesIO(), format="png", dpi=DPI)
    return file.getvalue()


class Shown:
    """An object that a notebook draws. `figure` returns that drawing, and `show` shows it."""

    def figure(self) -> Figure:
        """Return a Matplotlib figure of it, which needs no display."""
        raise NotImplementedError

    def _repr_png_(self) -> bytes:
        return png_of(self.figure())

    def show(self) -> None:
        """Show it in a notebook, or else in a window."""
        if in_notebook():
            sys.modules["IPython"].display.display(self)
            return
        import matplotlib.pyplot as plt

        plt.figure(self.figure())
        plt.show()
